"""`conicjax methods` and `conicjax problems`."""

import inspect
import json
from collections.abc import Callable, Mapping
from typing import Any

from conicjax.cli.config.values import match
from conicjax.cli.errors import WrongUse
from conicjax.cli.terminal import say, show_table
from conicjax.core.checks import unknown


def _options(factory: Callable[..., Any]) -> str:
    """Its arguments, with the defaults that TOML can spell."""
    return ", ".join(
        f"{name}={json.dumps(p.default)}" if isinstance(p.default, int | float | str) else name
        for name, p in inspect.signature(factory).parameters.items()
    )


def show_factories(
    kind: str, factories: Mapping[str, Callable[..., Any]], name: str | None
) -> None:
    """A table of them all, or the whole description of the one named."""
    if name is None:
        rows = [
            (key, " ".join((inspect.getdoc(f) or "").split("\n\n")[0].split()), _options(f))
            for key, f in factories.items()
        ]
        show_table([kind, "what it is", "options"], rows, text_columns=3)
        say(f"\nFor more on one of them: conicjax {kind}s NAME")
    elif found := match(name, factories):
        say(f"{found}({_options(factories[found])})\n\n{inspect.getdoc(factories[found])}")
    else:
        raise WrongUse(unknown(kind, name, factories))
