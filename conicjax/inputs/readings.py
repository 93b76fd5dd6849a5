"""The ways to read `args`.

A pandas Series means one thing as itself and another as an array: `std`, `mean` and `[0]` all
differ. So an array-like is left alone if the function can be traced with it, and is otherwise
an array.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from conicjax.core.array_likes import as_data, is_array_like, is_number_list
from conicjax.jaxtools.partition import is_array
from conicjax.jaxtools.watch import Recent, blames_inputs

R = TypeVar("R")

ITSELF, ARRAY, COLUMNS = range(3)
Reading = tuple[int, ...]  # one of these for each array-like
MAX_READINGS = 32  # each costs a trace

_found: Recent[Reading] = Recent()


class Columns(dict[Any, Any]):
    """A table's columns as arrays, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A table that is taken as arrays has no column {name!r}.")
        return self[name]


jax.tree_util.register_pytree_node(
    Columns,
    lambda table: (tuple(dict.values(table)), tuple(table)),
    lambda keys, arrays: Columns(zip(keys, arrays, strict=True)),
)


class Arguments:
    def __init__(self, args: tuple[Any, ...]) -> None:
        self._treedef: Any
        pairs, self._treedef = jax.tree.flatten_with_path(args, is_leaf=is_number_list)
        self._positions = [path[0].idx for path, _ in pairs]
        self.named = [(f"args{jax.tree_util.keystr(path)}", leaf) for path, leaf in pairs]
        self._open = [i for i, (_, leaf) in enumerate(self.named) if is_array_like(leaf)]

    def attempt(self, call: Callable[[tuple[Any, ...]], R], key: Hashable, mapped: set[int]) -> R:
        """`call(args)` in the first reading that can be traced, which is remembered for `key`.

        The arguments at the positions in `mapped` are known to be meant as arrays.
        """
        if not self._open:
            return call(self._read(()))
        key = key, frozenset(mapped), *((i, type(self.named[i][1])) for i in self._open)
        errors: dict[Reading, Exception] = {}
        try:
            for reading in self._readings(_found.get(key), mapped):
                try:
                    result = call(self._read(reading))
                except Exception as error:
                    if not blames_inputs(error):
                        raise
                    errors[reading] = error
                else:
                    _found.put(key, reading)
                    return result
            raise self._likeliest(errors)
        finally:
            errors.clear()  # their tracebacks hold this frame, and tracers

    def _readings(self, known: Reading | None, mapped: set[int]) -> Iterator[Reading]:
        choices = []
        for i in self._open:
            ways = [ARRAY, ITSELF] if self._positions[i] in mapped else [ITSELF, ARRAY]
            choices.append(ways + [COLUMNS] * hasattr(self.named[i][1], "columns"))
        likely = [known, tuple(ways[0] for ways in choices), (ARRAY,) * len(choices)]
        likely.append(tuple(map(max, choices)))
        rest = itertools.islice(itertools.product(*choices), MAX_READINGS)
        return filter(None, dict.fromkeys([*likely, *rest]))

    def _read(self, reading: Reading) -> tuple[Any, ...]:
        ways, leaves = dict(zip(self._open, reading, strict=True)), []
        check_aligned([self.named[i] for i, way in ways.items() if way != ITSELF])
        for i, (name, leaf) in enumerate(self.named):
            if ways.get(i) == COLUMNS:
                leaf = Columns((key, _column(name, leaf[key])) for key in leaf.columns)
            elif ways.get(i) != ITSELF:
                leaf = as_data(name, leaf)
            elif isinstance(leaf, list):
                as_data(name, leaf)  # its numbers are traced one by one, and must fit too
            leaves.append(leaf)
        return self._treedef.unflatten(leaves)

    def _likeliest(self, errors: dict[Reading, Exception]) -> Exception:
        """The error to show: that with arrays, unless the function wanted something else."""
        tables = (hasattr(self.named[i][1], "columns") for i in self._open)
        error = errors.get(tuple(COLUMNS if table else ARRAY for table in tables))
        if error is None or isinstance(error, AttributeError | LookupError):
            error = next(iter(errors.values()))
        for name, leaf in (self.named[i] for i in self._open):
            numeric = is_array(array := _column(name, leaf))
            how = "was tried as it is, and as an array" if numeric else "is no array of numbers"
            kind = "" if numeric else f" of {np.asarray(array).dtype}"
            error.add_note(f"{name}, a {type(leaf).__name__}{kind}, {how}.")
        return error


def check_aligned(named: list[tuple[str, Any]]) -> None:
    """Arrays pair their entries by position, where pandas would pair them by label."""
    labelled = [(name, a.index) for name, a in named if hasattr(getattr(a, "index", 0), "equals")]
    for i, (name, index) in enumerate(labelled):
        for other, theirs in labelled[:i]:
            if len(index) == len(theirs) and not index.equals(theirs) and set(index) == set(theirs):
                raise ValueError(
                    f"{other} and {name} have the same labels in different orders. Align them "
                    "with .reindex(), or pass .to_numpy() to pair their entries by position."
                )


def _column(name: str, column: Any) -> Any:
    """A column that cannot be an array stays as it is, since the function may never read it."""
    try:
        return as_data(name, column)
    except ValueError:
        return column
