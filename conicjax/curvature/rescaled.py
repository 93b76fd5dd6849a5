"""BFGS whose first matrix is fitted again at every step: the model of `lbfgs` and `auto`."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import divide, dot, in_range
from conicjax.core.method import Measured, Point
from conicjax.core.operator import apply_or_keep
from conicjax.curvature.base import Curvature, Move
from conicjax.curvature.corrections import corrected_pair
from conicjax.curvature.diagonal import Diagonal, Wary, guess_diagonal, learn_diagonal
from conicjax.curvature.storage import DenseStorage, LimitedStorageState, P, SecantPair, Storage
from conicjax.jaxtools.module import select, static, where

EARLY = 4  # steps, which is fewer than `auto` ever keeps


class RescaledState(NamedTuple, Generic[P]):
    pairs: P
    first: Diagonal | Array  # the learned diagonal, or else the multiple of `initial`


class Rescaled(Curvature[RescaledState[P]]):
    storage: Storage[P]
    corrected: bool = static(default=False)  # correct each pair before it is stored
    diagonal: bool = static(default=False)  # learn a diagonal, not just one scale

    def init(self, x: Array) -> RescaledState[P]:
        one = jnp.ones((), x.dtype)
        first = Diagonal(jnp.ones_like(x), one) if self.diagonal else one
        return RescaledState(self.storage.init(x), first)

    def begin(self, state: RescaledState[P], point: Point, when: Array) -> RescaledState[P]:
        if not isinstance(first := state.first, Diagonal):
            return state
        d = where(when, guess_diagonal(point.x, point.g), first.d)
        return state._replace(first=first._replace(d=d))

    def adopt(self, state: RescaledState[P], measured: Measured) -> RescaledState[P] | None:
        if not isinstance(first := state.first, Diagonal):
            return None
        d = where(in_range(measured.inverse_diagonal), measured.inverse_diagonal, first.d)
        return RescaledState(self.storage.adopt(state.pairs, measured.factor), first._replace(d=d))

    def absorb(
        self, state: RescaledState[P], move: Move, accepted: Array, afresh: Array
    ) -> RescaledState[P]:
        # A rejected trial makes a step of length 0, from which nothing is learned.
        move = move._replace(new=select(accepted, move.new, move.old))
        s, y = move.s, move.y
        if self.corrected:
            last = self.storage.newest(state.pairs)
            last = last._replace(b=where(afresh, 0, last.b))
            pair, b, is_quadratic = corrected_pair(move, last)
        else:
            pair = SecantPair(s, y, b := dot(s, y))
        first: Diagonal | Array
        if isinstance(state.first, Diagonal):
            # Each choice of pair takes about 4% fewer evaluations than the other, at its sizes.
            if isinstance(state.pairs, LimitedStorageState):
                early = is_quadratic & (state.pairs.b[EARLY - 1] == 0)
                first = learn_diagonal(state.first, SecantPair(s, y, b), Wary(last, early))
            else:
                first = learn_diagonal(state.first, pair)
        else:
            a = dot(y, apply_or_keep(self.initial, y))
            first = divide(b, a, (b > 0) & (a > 0) & jnp.isfinite(a), state.first)
        return RescaledState(self.storage.add(state.pairs, pair, accepted & afresh), first)

    def _first(self, state: RescaledState[P], v: Array) -> Array:
        if isinstance(state.first, Diagonal):
            return state.first.d * v
        return state.first * apply_or_keep(self.initial, v)

    def apply(self, state: RescaledState[P], v: Array) -> Array:
        return self.storage.apply(state.pairs, lambda q: self._first(state, q), v)

    def steepest(self, state: RescaledState[P], g: Array) -> Array:
        return -(state.first.d if isinstance(state.first, Diagonal) else state.first) * g

    @property
    def is_dense(self) -> bool:
        return isinstance(self.storage, DenseStorage)
