"""`progress=True`: a live bar on a terminal or in a notebook, and plain lines in a log."""

import shutil
import sys
import time

from conicjax.core.status import Status

WIDTH = 16  # of the bar itself
REDRAW = 0.1  # seconds


class Bar:
    """One line of standard error, drawn over and over."""

    def __init__(self) -> None:
        self._drawn_at, self._length = -REDRAW, 0

    @staticmethod
    def is_live() -> bool:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")

    def draw(self, share: float, text: str, last: bool) -> None:
        if not last and time.monotonic() < self._drawn_at + REDRAW:
            return
        line = f"[{'#' * round(WIDTH * min(share, 1)):.<{WIDTH}}] {text}"
        if not last:  # a line that wraps cannot be drawn over
            line = line[: shutil.get_terminal_size().columns - 1]
        print(f"\r{line:<{self._length}}", end="", file=sys.stderr, flush=True)
        self._drawn_at, self._length = time.monotonic(), len(line)
        if last:
            self.close()

    def close(self) -> None:
        """End the line, if one is open."""
        if self._length:
            print(file=sys.stderr, flush=True)
        self._drawn_at, self._length = -REDRAW, 0


def show_step(
    bar: Bar, share: float, status: Status, step: int, evals: int, value: float, slope: float
) -> None:
    """`share` is how much of its limits the solve has used."""
    ended = status != Status.RUNNING
    ending = f"  {status.name}" if ended else ""
    if bar.is_live():
        text = f"step {step}  value {value:.9g}  max|grad| {slope:.3g}{ending}"
        bar.draw(1 if ended else share, text, last=ended)
    # Every step to 10, every tenth to 100, and so on: a long run stays on one screen.
    elif ended or step % 10 ** (len(str(step)) - 1) == 0:
        print(
            f"step {step:>6}  evaluations {evals:>6}  value {value:< 16.9g}"
            f"  max|grad| {slope:.3g}{ending}",
            file=sys.stderr,
            flush=True,
        )
