"""Descent inside a box, along the projected path P(x + td).

Variables that a scaled gradient step would carry to a bound go there by that step alone. The
curvature model steers the others, and learns from them only.
"""

from jax import Array

from conicjax.core.method import Point, Setting
from conicjax.curvature.base import C, Move, Proposal
from conicjax.jaxtools.module import where
from conicjax.methods.descent import Descent, DescentState
from conicjax.search.base import S


class ProjectedDescent(Descent[C, S]):
    """Without a box this is `Descent`, operation for operation."""

    def ask(self, state: DescentState[C, S], setting: Setting) -> Array:
        x = super().ask(state, setting)
        return x if setting.box is None else setting.box.project(x)

    def _heading(self, point: Point, direction: Array, setting: Setting) -> Array:
        if setting.box is None:
            return direction
        return where(setting.box.blocks(point.x, direction), 0, direction)

    def _free_move(self, move: Move, setting: Setting) -> Move:
        if setting.box is None:
            return move
        held = setting.box.blocks(move.old.x, move.direction)
        return move._replace(new=move.new._replace(g=where(held, move.old.g, move.new.g)))

    def _propose(self, curvature: C, point: Point, setting: Setting) -> Proposal:
        if (box := setting.box) is None:
            return super()._propose(curvature, point, setting)
        steepest = self.curvature.steepest(curvature, point.g)
        bound = box.blocks(point.x + steepest, steepest)
        proposal = self.curvature.propose(curvature, point._replace(g=where(bound, 0, point.g)))
        direction = where(bound, steepest, proposal.direction)
        return proposal._replace(direction=where(box.blocks(point.x, direction), 0, direction))

    @property
    def takes_bounds(self) -> bool:
        return True
