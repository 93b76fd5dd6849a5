"""Two ways to hold the BFGS matrix of some secant pairs, with its first matrix H₀ left open.

Both hold H = VᵀH₀V + M, where V is the product of the factors I − ysᵀ/(s·y). So H₀ can be chosen
anew at every step, and it acts only where the pairs say nothing.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from conicjax.core.linalg import diagonal, divide, dot, gram, matmul, outer, times
from conicjax.core.memory import check_room
from conicjax.jaxtools.module import Module, select, static, where

P = TypeVar("P")  # the state that holds the pairs

USUAL_MEMORY = 100  # up to here, only the size of x can be at fault


class SecantPair(NamedTuple):
    s: Array
    y: Array
    b: Array  # s·y, or 0 if there is no pair


def check_pairs(memory: int, numbers: int, x: Array) -> None:
    """Refuse a memory of pairs that does not fit, at so many numbers for each."""
    if memory > USUAL_MEMORY:
        check_room("memory", memory, "pairs", numbers * x.dtype.itemsize, "Keep fewer.")


class Storage(Module, Generic[P]):
    def init(self, x: Array) -> P:
        raise NotImplementedError

    def newest(self, state: P) -> SecantPair:
        raise NotImplementedError

    def add(self, state: P, pair: SecantPair, clear: Array) -> P:
        """Drop the old pairs if `clear`, and take in the new one if its b is positive."""
        raise NotImplementedError

    def adopt(self, state: P, factor: Array | None) -> P:
        """The state with H = SᵀS wherever that factor has a row, if there is room to hold it."""
        return state

    def apply(self, state: P, first: Callable[[Array], Array], v: Array) -> Array:
        """Hv, with `first` as H₀."""
        raise NotImplementedError


class DenseStorageState(NamedTuple):
    v: Array
    m: Array
    newest: SecantPair


class DenseStorage(Storage[DenseStorageState]):
    """Every pair since the start, in two n × n matrices."""

    def init(self, x: Array) -> DenseStorageState:
        eye, zero = jnp.eye(x.size, dtype=x.dtype), jnp.zeros_like(x)
        return DenseStorageState(
            eye, jnp.zeros_like(eye), SecantPair(zero, zero, jnp.zeros((), x.dtype))
        )

    def newest(self, state: DenseStorageState) -> SecantPair:
        return state.newest

    def add(self, state: DenseStorageState, pair: SecantPair, clear: Array) -> DenseStorageState:
        s, y, b = pair
        s, y = where(b > 0, s, 0), where(b > 0, y, 0)
        u = divide(s, b, b > 0)
        my, vy = where(clear, 0, times(state.m, y)), where(clear, y, times(state.v, y))
        w = my - (dot(y, my) * u + s) / 2
        v, m, newest = select(clear, self.init(s), state)
        m = m - (outer(w, u) + outer(u, w))
        return DenseStorageState(v - outer(vy, u), m, select(b > 0, pair, newest))

    def adopt(self, state: DenseStorageState, factor: Array | None) -> DenseStorageState:
        if factor is None:
            return state
        unknown = (diagonal(factor) == 0).astype(factor.dtype)
        v = jnp.eye(len(factor), dtype=factor.dtype) * unknown[None]
        newest = state.newest._replace(b=jnp.zeros_like(state.newest.b))
        return DenseStorageState(v, gram(factor, factor), newest)

    def apply(self, state: DenseStorageState, first: Callable[[Array], Array], v: Array) -> Array:
        return times(state.m, v) + times(state.v.T, first(times(state.v, v)))


class LimitedStorageState(NamedTuple):
    s: Array
    y: Array
    b: Array
    w: Array  # the inverse of the triangle sᵢ·yⱼ, i not after j; zero for an empty slot
    slot: Array  # where the next pair goes


class LimitedStorage(Storage[LimitedStorageState]):
    """The last m pairs in compact form: V = I − YᵀWS and M = SᵀWᵀ diag(b) WS.

    A product with H is four passes over the rows, where the two-loop recursion is 4m short ones.
    """

    memory: int = static()

    def init(self, x: Array) -> LimitedStorageState:
        m = self.memory
        check_pairs(m, 2 * x.size + m, x)
        rows = jnp.broadcast_to(jnp.zeros_like(x), (m, x.size))
        w = jnp.zeros((m, m), x.dtype)
        return LimitedStorageState(
            s=rows, y=rows, b=jnp.zeros(m, x.dtype), w=w, slot=jnp.zeros((), jnp.int32)
        )

    def newest(self, state: LimitedStorageState) -> SecantPair:
        slot = (state.slot + self.memory - 1) % self.memory
        return SecantPair(
            *(
                lax.dynamic_index_in_dim(a, slot, 0, False, allow_negative_indices=False)
                for a in state[:3]
            )
        )

    def add(
        self, state: LimitedStorageState, pair: SecantPair, clear: Array
    ) -> LimitedStorageState:
        # A rejected pair is written too, but left dead, in the slot that the next one will take.
        # That spares a select over the rows.
        # The pair may be made from a row, and without the barrier XLA would copy them all first.
        pair = lax.optimization_barrier(pair)
        s = lax.dynamic_update_index_in_dim(
            state.s, pair.s, state.slot, 0, allow_negative_indices=False
        )
        y = lax.dynamic_update_index_in_dim(
            state.y, pair.y, state.slot, 0, allow_negative_indices=False
        )
        ok = pair.b > 0
        new = jnp.arange(self.memory, dtype=jnp.int32) == state.slot
        w = where(clear | new[:, None] | new[None], 0, state.w)
        column = where(new, 1, -times(w, times(s, pair.y))) * divide(1, pair.b, ok)
        w = where(new[None], column[:, None], w)
        b = where(new, where(ok, pair.b, 0), where(clear, 0, state.b))
        return LimitedStorageState(
            s=s, y=y, b=b, w=w, slot=where(ok, (state.slot + 1) % self.memory, state.slot)
        )

    def apply(self, state: LimitedStorageState, first: Callable[[Array], Array], v: Array) -> Array:
        reduced, finish = self.around_first(state, v)
        return finish(first(reduced))

    def around_first(
        self, state: LimitedStorageState, v: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The vector that H₀ is to multiply, and the map from that product to Hv."""
        alpha = times(state.w, times(state.s, v))

        def finish(q: Array) -> Array:
            return q + matmul(times(state.w.T, state.b * alpha - times(state.y, q)), state.s)

        return v - matmul(alpha, state.y), finish
