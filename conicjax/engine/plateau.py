"""The check that a success under the default rule is not a plateau.

Where an exponential or a sigmoid has saturated, a variable's gradient vanishes and no local test
tells that from a minimum. So such variables are moved back towards the start, by bisection, before
the success is given. A lower value there reopens the solve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conicjax.core.linalg import dot
from conicjax.core.method import Point, Setting
from conicjax.core.status import Status, is_success
from conicjax.engine.stopping import Turn

# For a whole solve. Eight halvings find the edge of a plateau to 0.4% of the way back.
MAX_PROBES = 24
FINEST = 2.0**-8


class PlateauState(NamedTuple):
    start: Array
    numb: Array  # the variables under suspicion
    held: Array  # the success that waits for the check, or RUNNING if none is under way
    share: Array  # of the way back to the start, for the probe now asked for
    stride: Array
    probes: Array

    @classmethod
    def blank(cls, x: Array) -> "PlateauState":
        zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        return cls(
            start=x,
            numb=jnp.zeros_like(x, bool),
            held=count + int(Status.RUNNING),
            share=zero,
            stride=zero,
            probes=count,
        )

    @property
    def is_probing(self) -> Array:
        return self.held != int(Status.RUNNING)

    def target(self, best: Point) -> Array:
        return jnp.where(self.numb, best.x + self.share * (self.start - best.x), best.x)


def _numb(turn: Turn, setting: Setting) -> Array:
    """Variables that have come far, and whose gradient no longer answers to the steps."""
    old, new = turn.old, turn.new
    s, rise = new.x - old.x, new.f - old.f
    frozen = jnp.abs(new.g - old.g) <= 0.01 * jnp.abs(new.g)
    # A gradient that collapses in one step is no surprise if f fell as a quadratic would.
    surprising = jnp.abs(rise - dot(old.g + new.g, s) / 2) > 0.1 * jnp.abs(rise)
    collapsed = surprising & (jnp.abs(new.g) <= setting.eps * jnp.abs(old.g))
    numb = (frozen | collapsed) & (jnp.abs(new.x - turn.first_x) > 0.5 * jnp.abs(new.x))
    return numb if setting.box is None else numb & ~setting.box.blocks(new.x, -new.g)


def review(
    plateau: PlateauState, status: Array, best: Point, turn: Turn, setting: Setting
) -> tuple[PlateauState, Array]:
    """Hold back a success, or take in a probe. `best` is the best point before this turn."""
    probing, probe = plateau.is_probing, turn.new
    rise = probe.f - best.f
    noise = setting.noise(best.f)
    lower, higher = rise < -noise, rise > noise
    # A rise no steeper than a quartic's began at the best point, so that lies on no plateau.
    bowl = (
        higher
        & jnp.isfinite(rise)
        & (jnp.abs(dot(probe.g, probe.x - best.x) - 2.5 * rise) < 2 * rise)
    )
    level_throughout = ~higher & (plateau.share == 1)
    spent = plateau.probes >= MAX_PROBES
    confirmed = ~lower & (bowl | level_throughout | spent | (plateau.stride < FINEST))

    numb = _numb(turn, setting)
    begin = ~probing & is_success(status) & jnp.any(numb) & ~spent
    go_on = probing & ~lower & ~confirmed
    running = jnp.full_like(status, int(Status.RUNNING))
    reviewed = PlateauState(
        start=plateau.start,
        numb=jnp.where(begin, numb, plateau.numb),
        held=jnp.where(begin, status, jnp.where(go_on, plateau.held, running)),
        share=jnp.where(begin, 1, plateau.share + jnp.where(higher, -1, 1) * plateau.stride),
        stride=jnp.where(go_on, plateau.stride / 2, jnp.where(begin, 0.5, 0)),
        probes=plateau.probes + (begin | go_on).astype(jnp.int32),
    )
    status = jnp.where(
        probing & confirmed, plateau.held, jnp.where(probing | begin, running, status)
    )
    return reviewed, status
