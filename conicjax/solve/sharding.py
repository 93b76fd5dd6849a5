"""One large problem whose variables or data are spread over devices.

Under explicit sharding, `fun` keeps the types that its author gave it, while the method runs with
sharding left to the compiler. So no method needs to know of devices.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec, explicit_axes

from conicjax.core.layout import Layout, PyTree
from conicjax.core.method import Method
from conicjax.core.sharded_layout import (
    ShardedLayout,
    automatically,
    explicit_axes_of,
    layout_for,
    mesh_of,
)
from conicjax.engine.engine import EngineState
from conicjax.engine.loop import Loop
from conicjax.engine.objective import Objective
from conicjax.engine.options import Options
from conicjax.jaxtools.module import static


def choose_layout(x0: PyTree, method: Method, options: Options) -> Layout:
    """An array such as `initial=` is in the plain order, and differences go leaf by leaf."""
    has_array = any(jnp.ndim(leaf) for leaf in jax.tree.leaves(method))
    return layout_for(x0, keep_order=has_array or options.grad == "differences")


def sharded(function: Callable[..., EngineState], loop: Loop, *rest: Any) -> EngineState:
    """`function(loop, *rest)`, however its arrays are sharded."""
    layout, mesh = loop.engine.layout, mesh_of((loop, rest))
    if not explicit_axes_of((loop, rest)) and not getattr(layout, "axes", ()):
        return function(loop, *rest)

    def run(loop: Loop, *rest: Any) -> EngineState:
        objective = _called_explicitly(loop.objective, mesh.explicit_axes)
        return function(loop.replace(objective=objective), *rest)

    def like_x(leaf: Any) -> PartitionSpec:
        if isinstance(layout, ShardedLayout) and leaf.shape[-1:] == (layout.size,):
            return PartitionSpec(*[None] * (leaf.ndim - 1), *layout.spec)
        return PartitionSpec()

    blank = automatically(
        lambda loop: loop.init(jnp.zeros(layout.size, layout.dtype)), mesh, PartitionSpec()
    )
    specs = jax.tree.map(like_x, jax.eval_shape(blank, loop))
    returned = [variable.aval.sharding.spec for variable in loop.objective.jaxpr.outvars]
    outputs = loop.objective.out_tree.unflatten(returned)[0]
    specs = specs._replace(tally=specs.tally._replace(outputs=outputs))
    return automatically(run, mesh, specs)(loop, *rest)


def _called_explicitly(objective: Objective, axes: tuple[str, ...]) -> Objective:
    """The objective for use where sharding is automatic. Inside it, the types are as traced."""
    jaxpr = objective.jaxpr
    avals = [variable.aval for variable in (*jaxpr.invars, *jaxpr.constvars)]

    def call(*inputs: Array) -> list[Array]:
        count = len(jaxpr.invars)
        return jax.core.eval_jaxpr(jaxpr, inputs[count:], *inputs[:count])

    typed = explicit_axes(call, axes=axes, in_sharding=tuple(a.sharding.spec for a in avals))
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    closed = jax.make_jaxpr(typed)(*shapes)
    arrays = [*objective.arrays, *objective.closed_over]
    return objective.replace(jaxpr=closed.jaxpr, arrays=arrays, closed_over=list(closed.consts))


class _InPlainOrder(Method):
    """A sharded solve's method, for the one purpose of applying its inverse Hessian."""

    method: Method
    layout: ShardedLayout = static()

    def inverse_hessian(self, state: Any, v: Array) -> Array | None:
        layout, plain = self.layout, self.layout.plain

        def apply(method: Method, state: Any, v: Array) -> Array | None:
            product = method.inverse_hessian(state, layout.flatten(plain.unflatten(v)))
            return None if product is None else plain.flatten(layout.unflatten(product))

        return jax.jit(automatically(apply, layout.mesh, PartitionSpec()))(self.method, state, v)


def in_plain_order(method: Method, layout: Layout) -> tuple[Method, Layout]:
    """A method and layout whose inverse Hessian acts on the leaves laid end to end."""
    if not isinstance(layout, ShardedLayout):
        return method, layout
    return _InPlainOrder(name=method.name, method=method, layout=layout), layout.plain
