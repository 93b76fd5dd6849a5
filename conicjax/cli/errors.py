"""How a command ends."""

import enum
from collections.abc import Iterable


class Exit(enum.IntEnum):
    SOLVED = 0
    SOME_FAILED = 1
    WRONG_USE = 2
    UNFINISHED = 3
    INTERRUPTED = 130


class WrongUse(Exception):
    """A fault that the user can mend. It is shown as a message, with no traceback."""


class ConfigError(WrongUse):
    """Faults in a config, as pairs of a key and a message. The caller adds the file's name."""

    def __init__(self, key: str, message: str, more: Iterable[tuple[str, str]] = ()) -> None:
        self.faults = [(key, message), *more]
        super().__init__(key, message)

    def describe(self, file: object) -> str:
        return "\n".join(
            f"{file}: {key}: {message}" if key else f"{file}: {message}"
            for key, message in self.faults
        )
