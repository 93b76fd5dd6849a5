"""Refusing a run that cannot fit, from its counts alone."""

import math

from conicjax.cli.config.schema import Config
from conicjax.cli.errors import ConfigError
from conicjax.core.memory import SHARE, machine_memory

# Each setting of a method is built, and run as a batch of its own.
MAX_SETTINGS = 10_000


def check_fits(config: Config, n: int) -> None:
    """The results, with `n` variables each, may take a quarter of the memory.

    The rest is for the starts, the summary, the plots and the solves themselves.
    """
    settings = math.prod(config.shape[: 1 + len(config.method_grid)])
    if settings > MAX_SETTINGS:
        raise ConfigError(
            "method_grid",
            f"This gives {settings:,} settings of the methods, and the limit is {MAX_SETTINGS:,}.",
        )
    memory, problems = machine_memory(), math.prod(config.shape)
    row = 8 * ((4 if config.standard_errors else 3) * n + 5)  # x0, x, g, any errors, five numbers
    if problems > (limit := memory // SHARE // row):
        key = "grid" if config.grid else "starts" if config.starts else "problem"
        raise ConfigError(
            key,
            f"This run has {problems:,} problem{'s' * (problems > 1)}, "
            f"and the limit on this machine is {limit:,}: "
            f"results take at least {row:,} bytes each, and may fill a quarter of its "
            f"{memory / 1e9:.1f} GB of memory. Split the run, or make it smaller.",
        )
