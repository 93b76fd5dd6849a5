"""How a solve ended."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """Compare with `Result.status`, which is an integer array so that it can be traced."""

    RUNNING = 0
    CONVERGED = 1
    PRECISION_LIMIT = 2
    MAX_STEPS = 3
    MAX_EVALS = 4
    NONFINITE = 5
    SEARCH_FAILED = 6
    UNBOUNDED = 7
    STOPPED = 8
    INFEASIBLE = 9
    WRONG_SPARSITY = 10

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "Not finished. Go on with Solver.step or Solver.run.",
    Status.CONVERGED: "The stopping test is met.",
    Status.PRECISION_LIMIT: (
        "x is a minimiser as far as rounding can show. More digits need a wider dtype."
    ),
    Status.MAX_STEPS: "The step limit is reached. Raise max_steps, or resume from result.state.",
    Status.MAX_EVALS: (
        "The evaluation limit is reached. Raise max_evals, or resume from result.state."
    ),
    Status.NONFINITE: (
        "The value or gradient is NaN or infinite, at the start or all along the last search. "
        "Check x0, the data, the bounds and the domain of fun. Where the value is finite, "
        "autodiff has met 0 · ∞, as in a root, norm or power of 0, or an exp that overflows: "
        "guard that argument with jnp.where."
    ),
    Status.SEARCH_FAILED: (
        "No lower point was found, yet x does not look like a minimiser. "
        "Check the gradient, that fun is smooth, and that every variable still affects it."
    ),
    Status.UNBOUNDED: (
        "The value kept falling as x ran out of range. Check the sign of fun, or add bounds."
    ),
    Status.STOPPED: "The callback asked to stop.",
    Status.INFEASIBLE: (
        "The constraints or equations are not met, and no point near x comes closer. "
        "Check that they have a solution, or try another start."
    ),
    Status.WRONG_SPARSITY: (
        "The Jacobian has an entry that sparsity lacks. Add it, or leave sparsity out."
    ),
}


def is_success(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION_LIMIT))
