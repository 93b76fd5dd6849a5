"""What a curvature model is: it takes in steps and gives directions."""

from typing import Generic, NamedTuple, TypeVar

from jax import Array

from conicjax.core.method import Measured, Point
from conicjax.core.operator import Operator
from conicjax.jaxtools.module import Module, select

C = TypeVar("C")  # the state of a curvature model


class Move(NamedTuple):
    """A trial at new.x = old.x + t · direction. Its values and gradients are always finite."""

    old: Point
    new: Point
    direction: Array
    t: Array
    noise: Array  # a change in f that may be rounding alone

    @property
    def s(self) -> Array:
        return self.new.x - self.old.x

    @property
    def y(self) -> Array:
        return self.new.g - self.old.g


class Proposal(NamedTuple):
    """Where to search next."""

    direction: Array
    t: Array | float = 1.0
    refine: Array | bool = False  # see `search.base.Line`


class Curvature(Module, Generic[C]):
    """Subclasses give `init`, `learn` and `apply`, and override the rest where they differ.

    `learn` also runs on trials that are then rejected, so it must guard every divisor.
    """

    initial: Operator | None = None

    def init(self, x: Array) -> C:
        raise NotImplementedError

    def begin(self, state: C, point: Point, when: Array) -> C:
        """The state once the first point is known, which is `when`."""
        return state

    def adopt(self, state: C, measured: Measured) -> C | None:
        """The state that starts from measured curvature, or None if the model cannot use it."""
        return None

    def learn(self, state: C, move: Move) -> C:
        """The state after an accepted step."""
        raise NotImplementedError

    def note(self, state: C, move: Move) -> C:
        """The state after a rejected trial. If that was not finite, t = 0 and new is old."""
        return state

    def forget(self, state: C, x: Array) -> C:
        """The state to learn from after a search that did not follow this model's direction."""
        return self.init(x)

    def absorb(self, state: C, move: Move, accepted: Array, afresh: Array) -> C:
        """One turn. A model with a large state overrides this to write in place."""
        base = select(afresh, self.forget(state, move.old.x), state)
        return select(accepted, self.learn(base, move), self.note(state, move))

    def apply(self, state: C, v: Array) -> Array | None:
        """The learned inverse Hessian times v, or None if the model keeps none."""
        return None

    def apply_at(self, state: C, x: Array, v: Array) -> Array | None:
        """`apply`, for a model whose matrix depends on the iterate x."""
        return self.apply(state, v)

    def steepest(self, state: C, g: Array) -> Array:
        """The direction of a restart."""
        return -g

    def propose(self, state: C, point: Point) -> Proposal:
        """The next search. Its `refine` is used even where its direction is not."""
        product = self.apply(state, point.g)
        assert product is not None
        return Proposal(-product)

    def hessian_diagonal(self, state: C) -> Array | None:
        return None

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def reads_rejected(self) -> bool:
        """Whether the model learns from the gradient at a rejected trial."""
        return type(self).note is not Curvature.note
