"""Loading `file.py:name`, and reporting what that code raises."""

import contextlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from conicjax.cli.config.reading import nearest_file
from conicjax.cli.config.values import match
from conicjax.cli.errors import ConfigError
from conicjax.core.checks import unknown

_HINTS = {
    jax.errors.TracerArrayConversionError: "Use jax.numpy in place of numpy in the objective.",
    jax.errors.TracerIntegerConversionError: (
        "Index jax.numpy arrays, and annotate a whole-number grid parameter as int."
    ),
    jax.errors.ConcretizationTypeError: (
        "The objective is compiled, so it needs jnp.where in place of if, and jax.numpy in place "
        "of math and float."
    ),
}


class UserCode:
    """The Python files that one config names. Each runs once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, types.ModuleType] = {}
        self.sources: list[bytes] = []

    def find(self, key: str, reference: str) -> Any:
        """What `file.py:name`, the value of `key`, refers to."""
        file, colon, name = (part.strip() for part in reference.rpartition(":"))
        if not (colon and file and name.isidentifier()):
            raise ConfigError(key, f"Expected 'file.py:name', got {reference!r}.")
        if not file.isprintable():
            raise ConfigError(key, f"Write the path {file!r} with forward slashes.")
        path = (self._folder / Path(file.replace("\\", "/")).expanduser()).absolute()
        names = vars(self._modules.get(path) or self._load(key, path))
        if (found := match(name, names)) is None:
            offered = [
                k for k, v in names.items() if k[0] != "_" and not isinstance(v, types.ModuleType)
            ]
            raise ConfigError(key, f"In {file}: {unknown('name', name, offered)}")
        return names[found]

    def find_function(self, key: str, reference: str) -> Any:
        if not callable(function := self.find(key, reference)):
            raise ConfigError(key, f"Expected a function, got a {type(function).__name__}.")
        return function

    def _load(self, key: str, path: Path) -> types.ModuleType:
        try:
            source = path.read_bytes()
        except OSError as error:
            raise ConfigError(
                key,
                f"Cannot read {path}: {error.strerror}. "
                f"The path is taken from the config's folder.{nearest_file(path)}",
            ) from None
        # A name of its own, so that a file called random.py displaces no real module.
        module = types.ModuleType(f"_conicjax_user_{len(self._modules)}")
        module.__file__ = str(path)
        self._modules[path] = sys.modules[module.__name__] = module
        self.sources.append(source)
        sys.path.append(str(path.parent))
        with self.blamed(key):
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        return module

    def _is_users(self, file: str) -> bool:
        path = Path(file)
        nearby = any(path.is_relative_to(own.parent) for own in self._modules)
        ours = path.is_relative_to(Path(__file__).parents[1])
        return nearby and not ours and "site-packages" not in path.parts

    @contextlib.contextmanager
    def blamed(self, key: str) -> Iterator[None]:
        """Report an exception as a fault of `key`, with the user's own lines and none of ours."""
        try:
            yield
        except ConfigError:
            raise
        except (Exception, SystemExit) as error:
            frames = [
                frame
                for frame in traceback.extract_tb(error.__traceback__)
                if self._is_users(frame.filename)
            ]
            hints = [hint for kind, hint in _HINTS.items() if isinstance(error, kind)]
            text = str(error).partition("\n")[0] if hints else str(error)
            if isinstance(error, jax.errors.JaxRuntimeError):
                # An exception in a host callback comes wrapped in JAX's own traceback.
                text = text.strip().rpartition("\n")[2]
            if frames or not isinstance(error, ValueError | TypeError):
                text = f"{type(error).__name__}: {text}"
            lines = [f"  {f.filename}, line {f.lineno}: {f.line}" for f in frames[-5:]]
            raise ConfigError(key, "\n".join([text, *lines, *hints[:1]])) from error
