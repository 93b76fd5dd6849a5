"""Keys and values as people type them: any letter case, stray spaces, numbers in quotes."""

import contextlib
import math
import re
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)


def fold(name: str) -> str:
    """The form in which names are compared."""
    return re.sub(r"[\s_-]+", "_", name.strip()).lower()


def match(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` spells. Of two that differ only in case, it must be exact."""
    known = list(known)
    if name.strip() in known:
        return name.strip()
    found = [k for k in known if fold(k).replace("_", "") == fold(name).replace("_", "")]
    return found[0] if len(found) == 1 else None


def unquote(value: Any) -> Any:
    """The value, with each quoted number or truth value in it replaced by the real one."""
    if isinstance(value, list):
        return [unquote(entry) for entry in value]
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return {"true": True, "false": False}.get(text.lower(), value.strip())


def number(value: Any) -> int | float:
    value = unquote(value)
    if type(value) is int and abs(value) < 2**63:
        return value
    if type(value) in (int, float) and not math.isnan(real := float(str(value))):
        return real
    comma = isinstance(value, str) and "," in value
    raise ValueError(f"Expected a number, got {value!r}." + comma * " Write it without a comma.")


def finite(value: Any) -> int | float:
    if math.isinf(value := number(value)):
        raise ValueError(f"Expected a finite number, got {value}.")
    return value


def _whole(value: Any) -> int:
    if (value := finite(value)) != int(value) or abs(value) >= 2**63:
        raise ValueError(f"Expected a whole number of at most 18 digits, got {value}.")
    return int(value)


def _floats(value: Any) -> Any:
    return [_floats(entry) for entry in value] if isinstance(value, list) else float(number(value))


def array(value: Any) -> Any:
    """A number, or nested lists of them with one shape."""
    value = _floats(value)
    with contextlib.suppress(ValueError):
        if np.asarray(value).size:
            return value
    raise ValueError("Expected a list of numbers, or lists of equal length, none of them empty.")


def point(value: Any) -> Any:
    """Values of the variables: an array, or a table of named arrays."""
    if not isinstance(value, dict):
        return array(value)
    if not value or len({name.strip() for name in value}) < len(value):
        raise ValueError("Expected one name or more, each given once.")
    return {name.strip(): array(entry) for name, entry in value.items()}


Finite = Annotated[float, BeforeValidator(finite)]
Whole = Annotated[int, BeforeValidator(_whole)]
PointValue = Annotated[Any, BeforeValidator(point)]
