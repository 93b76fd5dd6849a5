"""Printing. Results go to standard output, and notes, errors and progress to standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO

from rich import box, progress
from rich.console import Console
from rich.table import Table


def _console(file: IO[str]) -> Console:
    # Markup is off because users' text is printed, and a pipe has no width to wrap to.
    width = None if file.isatty() else 200
    return Console(file=file, width=width, markup=False, emoji=False, highlight=False)


def say(text: str = "") -> None:
    print(text, flush=True)


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def show_table(header: Iterable[str], rows: Iterable[Iterable[str]], text_columns: int = 1) -> None:
    """The first columns hold text, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _console(sys.stdout).print(table)


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int, bool], None]]:
    """A bar on a terminal, and nothing in a pipe. Tell it each count, and if that took no work."""
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=_console(sys.stderr),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    task = bar.add_task(title, total=total)

    def advance(count: int, free: bool) -> None:
        if free:  # keep it out of the estimate of the time left
            bar.reset(task, completed=int(bar.tasks[0].completed) + count)
        else:
            bar.advance(task, count)

    with bar if sys.stderr.isatty() else contextlib.nullcontext():
        yield advance
