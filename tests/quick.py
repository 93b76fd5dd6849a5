"""Solves that compile little, for tests that are not about the loop.

The host loop compiles a turn once for each method, size and set of options, and each stage of the
certificate when a claim first needs it. Every further objective compiles only its derivatives.
"""

import functools

import conicjax as cj

minimize = functools.partial(cj.minimize, loop="host")
least_squares = functools.partial(cj.least_squares, loop="host")
Solver = functools.partial(cj.Solver, loop="host")

# For a program that is only a reference. XLA then rounds each operation by itself, and compiles
# in a third of the time.
PLAINLY = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "fusion"}
