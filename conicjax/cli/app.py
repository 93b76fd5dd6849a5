"""The commands. Each imports its own module, so that --help and --version need not load JAX."""

import contextlib
import io
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from conicjax import __version__
from conicjax.cli.errors import ConfigError, Exit, WrongUse
from conicjax.cli.terminal import note, say

app = typer.Typer(
    help="Minimise smooth functions with JAX: one solve, many starts, sweeps and comparisons.",
    epilog="Exit codes: 0 all solved, 1 some failed, 2 wrong use, 3 could not finish.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Name = Annotated[str | None, typer.Argument(metavar="[NAME]", help="Describe only this one.")]


@contextlib.contextmanager
def _reported(config: Path | None = None) -> Iterator[None]:
    try:
        yield
    except WrongUse as error:
        note(f"Error: {error.describe(config) if isinstance(error, ConfigError) else error}")
        raise typer.Exit(Exit.WRONG_USE) from None


def _show_version(asked: bool) -> None:
    if asked:
        say(f"conicjax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def demo() -> None:
    """Fit NIST's Misra1a data, then 4,096 resamples of it."""
    from conicjax.cli.demo import run_demo

    raise typer.Exit(run_demo())


@app.command()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file: what to solve.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FOLDER", help="Where to write. Default: results/CONFIG"
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run in that folder.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run in that folder.")
    ] = False,
) -> None:
    """Run a solve, a multistart, a sweep or a comparison.

    A config that names file.py:function runs that file, so read it first if it is not yours.
    The smallest config has two lines:

    \b
        version = 1
        problem = "rosenbrock"
    """
    with _reported(config):
        if resume and overwrite:
            raise WrongUse("Give either --resume or --overwrite.")
        from conicjax.cli.run import run_config

        raise typer.Exit(run_config(config, out or Path("results", config.stem), resume, overwrite))


@app.command()
def methods(name: Name = None) -> None:
    """List the methods and their options."""
    from conicjax.cli.listing import show_factories
    from conicjax.methods import METHODS

    with _reported():
        show_factories("method", METHODS, name)


@app.command()
def problems(name: Name = None) -> None:
    """List the built-in problems and their parameters."""
    from conicjax.cli.listing import show_factories
    from conicjax.problems import PROBLEMS

    with _reported():
        show_factories("problem", PROBLEMS, name)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy code page has no Greek letters
    try:
        app(prog_name="conicjax")
    except SystemExit as ending:
        if ending.code == Exit.INTERRUPTED:
            os._exit(Exit.INTERRUPTED)  # an ordinary exit would wait for the running solve
        raise
    except Exception:
        # Python's own exit code for a crash is 1, which here means that a run finished.
        traceback.print_exc()
        sys.exit(Exit.UNFINISHED)
