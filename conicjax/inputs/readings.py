"""The ways to read `args`, and the keywords of an optax link.

A pandas Series means one thing as itself and another as an array: `std`, `mean` and `[0]` all
differ. So an array-like is left alone if the function can be traced with it, and is otherwise
an array.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from conicjax.core.array_likes import (
    UnfitDataError,
    as_data,
    as_numbers,
    is_array_like,
    is_number_list,
)
from conicjax.inputs.tables import check_aligned, columns_of, is_table
from conicjax.jaxtools.watch import Recent, blames_inputs, blaming_inputs

R = TypeVar("R")

ITSELF, ARRAY, COLUMNS, FIT_COLUMNS = range(4)  # the last finds which column is to blame
Reading = tuple[int, ...]  # one of these for each array-like
MAX_READINGS = 32  # each costs a trace

_found: Recent[Reading] = Recent()


class Arguments:
    def __init__(self, args: tuple[Any, ...], names: Sequence[str] = ()) -> None:
        names = names or [f"args[{i}]" for i in range(len(args))]
        self._treedef: Any
        pairs, self._treedef = jax.tree.flatten_with_path(args, is_leaf=is_number_list)
        self._positions = [path[0].idx for path, _ in pairs]
        self.named = [(names[at[0].idx] + jax.tree_util.keystr(at[1:]), leaf) for at, leaf in pairs]
        self._open = [i for i, (_, leaf) in enumerate(self.named) if is_array_like(leaf)]

    def attempt(self, call: Callable[[tuple[Any, ...]], R], key: Hashable, mapped: set[int]) -> R:
        """`call(args)` in the first reading that can be traced, remembered for `key`, if any.

        The arguments at the positions in `mapped` are known to be meant as arrays.
        """
        if not self._open:
            return call(self._read(()))
        whole = key, frozenset(mapped), *((i, type(self.named[i][1])) for i in self._open)
        errors: dict[Reading, Exception] = {}
        try:
            for reading in self._readings(_found.get(whole), mapped):
                try:
                    result = call(self._read(reading))
                except Exception as error:
                    if not blames_inputs(error):
                        raise
                    errors[reading] = error
                else:
                    if key is not None:
                        _found.put(whole, reading)
                    return result
            raise self._likeliest(errors)
        finally:
            errors.clear()  # their tracebacks hold this frame, and tracers

    def _readings(self, known: Reading | None, mapped: set[int]) -> Iterator[Reading]:
        choices = []
        for i in self._open:
            ways = [ARRAY, ITSELF] if self._positions[i] in mapped else [ITSELF, ARRAY]
            choices.append(ways + [COLUMNS] * is_table(self.named[i][1]))
        likely = [known, tuple(ways[0] for ways in choices), (ARRAY,) * len(choices)]
        likely.append(tuple(map(max, choices)))
        rest = itertools.islice(itertools.product(*choices), MAX_READINGS)
        return filter(None, dict.fromkeys([*likely, *rest, self._tables_as(FIT_COLUMNS)]))

    def _tables_as(self, way: int) -> Reading:
        return tuple(way if is_table(self.named[i][1]) else ARRAY for i in self._open)

    def _read(self, reading: Reading) -> tuple[Any, ...]:
        ways, leaves = dict(zip(self._open, reading, strict=True)), []
        check_aligned([self.named[i] for i, way in ways.items() if way != ITSELF])
        for i, (name, leaf) in enumerate(self.named):
            if ways.get(i) in (COLUMNS, FIT_COLUMNS):
                leaf = columns_of(name, leaf, strict=ways[i] == FIT_COLUMNS)
            elif ways.get(i) == ARRAY and is_table(leaf):
                with blaming_inputs():  # the columns that the function reads may yet fit
                    leaf = as_data(name, leaf)
            elif ways.get(i) != ITSELF:
                leaf = as_data(name, leaf)
            elif isinstance(leaf, list):
                as_data(name, leaf)  # its numbers are traced one by one, and must fit too
            leaves.append(leaf)
        return self._treedef.unflatten(leaves)

    def _likeliest(self, errors: dict[Reading, Exception]) -> Exception:
        """The error to show: that with arrays, unless the function wanted something else."""
        error = errors.get(self._tables_as(COLUMNS))
        for unfit in (errors.get(self._tables_as(way)) for way in (FIT_COLUMNS, ARRAY)):
            if isinstance(error, TypeError) and isinstance(unfit, UnfitDataError):
                unfit.__cause__ = error
                return unfit
        if error is None or isinstance(error, AttributeError | LookupError):
            error = next(iter(errors.values()))
        for i in self._open:
            error.add_note(_how_tried(*self.named[i]))
        return error


def _how_tried(name: str, leaf: Any) -> str:
    tried = f"{name}, a {type(leaf).__name__}, was tried as it is"
    if is_table(leaf):
        return f"{tried}, as an array, and as its columns."
    try:
        as_numbers(name, leaf)
    except ValueError as error:
        return str(error)
    return f"{tried}, and as an array."


def with_keywords(function: Callable[..., R], keywords: dict[str, Any]) -> Callable[[Any], R]:
    """`function` of its first argument alone. JAX traces none of the keywords, so they are read
    only if it fails on them as they are."""
    keywords = dict(keywords)
    unread = [
        name
        for name, given in keywords.items()
        if any(map(is_array_like, jax.tree.leaves(given, is_leaf=is_number_list)))
    ]

    def bound(x: Any) -> R:
        def attempt(values: tuple[Any, ...]) -> R:
            read = dict(zip(unread, values, strict=True))
            with blaming_inputs():
                result = function(x, **keywords | read)
            keywords.update(read)
            unread.clear()
            return result

        try:
            return function(x, **keywords)
        except Exception:
            if not unread:
                raise
        return Arguments(tuple(map(keywords.get, unread)), unread).attempt(attempt, None, set())

    return bound
