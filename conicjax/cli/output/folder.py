"""A run's folder: whole files or none, one run at a time, and nothing overwritten unasked."""

import contextlib
import json
import os
import shutil
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from conicjax.cli.errors import WrongUse

RECORD, ARRAYS, TABLE, CHUNKS = "run.json", "results.npz", "results.csv", "chunks"
PLOTS = ("convergence.png", "path.png", "fit.png", "starts.png", "sweep.png", "profile.png")
# In the order of removal: while any of a run's results remain, so does its record.
_FILES = (*PLOTS, TABLE, ARRAYS, CHUNKS, RECORD)
_PARTIAL = ".partial"

Arrays = dict[str, np.ndarray]


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """A file that takes its name only once it is whole and on the disk."""
        target = self.path / name
        partial = target.with_name(f".{target.name}{_PARTIAL}")
        try:
            target.parent.mkdir(exist_ok=True)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise

    def save(self, name: str, arrays: Arrays) -> None:
        with self.writing(name) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def load(self, name: str) -> Arrays | None:
        """The saved arrays, or None if they are missing or damaged."""
        try:
            with (self.path / name).open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def remove(self, name: str) -> None:
        path = self.path / name
        if name == CHUNKS and path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def _record(self) -> dict[str, Any] | None:
        try:
            record = json.loads((self.path / RECORD).read_bytes())
            return record if "conicjax" in record["versions"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def check_free(self, reuse: bool) -> None:
        """Refuse a folder with files in the way. `reuse` allows those of an earlier run."""
        if self.path.exists() and not self.path.is_dir():
            raise WrongUse(f"{self.path} is a file. Name a folder with --out.")
        taken = [name for name in _FILES if self.has(name)]
        if taken and self._record() is None:
            raise WrongUse(
                f"{self.path} holds {taken[0]}, but no record of a run, so it is left alone. "
                "Name another folder with --out."
            )
        if taken and not reuse:
            raise WrongUse(
                f"{self.path} already holds a run. Add --resume to go on with it, or --overwrite "
                "to replace it, or name another folder with --out."
            )

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """The system drops this lock when the process ends, however it ends."""
        with contextlib.ExitStack() as stack:
            if sys.platform != "win32":
                import fcntl

                handle = os.open(self.path, os.O_RDONLY)
                stack.callback(os.close, handle)
                try:
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise WrongUse(f"Another run is writing to {self.path}.") from None
                except OSError:
                    pass  # some network file systems have no locks
            yield

    def write_record(self, record: dict[str, Any]) -> None:
        with self.writing(RECORD) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")

    @contextlib.contextmanager
    def claimed(
        self, record: dict[str, Any], resume: bool, overwrite: bool
    ) -> Iterator[dict[str, Any] | None]:
        """Hold the folder for the run that `record` describes. Gives the record to resume from."""
        self.path.mkdir(parents=True, exist_ok=True)
        with self._locked():
            self.check_free(resume or overwrite)
            if (old := self._record() if resume else None) is None:
                for name in _FILES:
                    self.remove(name)
                    self.remove(f".{name}{_PARTIAL}")
                self.write_record(record)
            yield old
