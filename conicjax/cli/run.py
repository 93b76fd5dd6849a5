"""`conicjax run`: from a config to a folder of results."""

import math
from importlib.util import find_spec
from pathlib import Path

from conicjax.cli.config.reading import read_toml
from conicjax.cli.config.schema import Config, read_config
from conicjax.cli.errors import ConfigError, Exit
from conicjax.cli.output.folder import ARRAYS, CHUNKS, PLOTS, RECORD, TABLE, Arrays, Folder
from conicjax.cli.output.summary import show_summary
from conicjax.cli.output.table import MAX_VARIABLES, write_table
from conicjax.cli.plan import RunPlan, make_plan
from conicjax.cli.record import carry_on, record_of
from conicjax.cli.solving import solve_all
from conicjax.cli.terminal import note, progress_bar, say
from conicjax.plot import NEEDS_MATPLOTLIB


def _wants_plots(config: Config) -> bool:
    if config.output.plots is False:
        return False
    if find_spec("matplotlib"):
        return True
    if config.output.plots:
        raise ConfigError("output.plots", NEEDS_MATPLOTLIB)
    note(f"This run draws no plots. {NEEDS_MATPLOTLIB}")
    return False


def _results(plan: RunPlan, folder: Folder) -> Arrays:
    if (results := folder.load(ARRAYS)) is not None:
        note(f"Every problem in {folder.path} is already done.")
    else:
        if folder.has(CHUNKS):
            note(f"Resuming from the chunks saved in {folder.path}.")
        with progress_bar("Solving", math.prod(plan.config.shape)) as advance:
            results = solve_all(plan, folder, advance)
        folder.save(ARRAYS, results)
    folder.remove(CHUNKS)
    return results


def _write(plan: RunPlan, folder: Folder, plots: bool) -> Arrays:
    """Write whichever files are missing."""
    results = _results(plan, folder)
    if not folder.has(TABLE):
        with folder.writing(TABLE) as file:
            write_table(results, file)
    if plots:
        from conicjax.cli.output.figures import write_figures

        write_figures(plan, results, folder)
    return results


def run_config(path: Path, out: Path, resume: bool, overwrite: bool) -> Exit:
    config, folder = read_config(read_toml(path, note)), Folder(out)
    plots = _wants_plots(config)
    try:
        folder.check_free(resume or overwrite)
        plan = make_plan(config, path.parent)
        record = record_of(plan)
        with folder.claimed(record, resume, overwrite) as old:
            if old is not None:
                carry_on(plan, folder, old, record)
            results = _write(plan, folder, plots)
    except OSError as error:
        note(
            f"Error: Cannot write to {out}: {error.strerror or error}. Finished chunks are kept. "
            "Once that is mended, run again with --resume."
        )
        return Exit.UNFINISHED
    except KeyboardInterrupt:
        note("Interrupted. Finished chunks are kept: run again with --resume to go on.")
        return Exit.INTERRUPTED
    show_summary(results)
    written = [name for name in (TABLE, ARRAYS, RECORD, *PLOTS) if folder.has(name)]
    say(f"\nIn {out}: {', '.join(written)}")
    if plan.variables.size > MAX_VARIABLES:
        say(f"With more than {MAX_VARIABLES:,} variables, x is in {ARRAYS} alone.")
    return Exit.SOLVED if results["success"].all() else Exit.SOME_FAILED
