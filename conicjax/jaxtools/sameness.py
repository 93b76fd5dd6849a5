"""Whether two traces are one program, so that what was compiled for one serves the other."""

from typing import Any

import numpy as np

from conicjax.jaxtools.jaxprs import TracedFunction, is_jaxpr, is_literal, unwrapped
from conicjax.jaxtools.tracing import is_traced


def same_program(a: TracedFunction, b: TracedFunction) -> bool:
    """Their constants may differ. In doubt, as with a custom derivative, the answer is no."""
    return a.out_tree == b.out_tree and _same_jaxpr(a.jaxpr, b.jaxpr)


def _same_jaxpr(a: Any, b: Any) -> bool:
    if not _same(tuple(getattr(a, "consts", ())), tuple(getattr(b, "consts", ()))):
        return False
    a, b = unwrapped(a), unwrapped(b)
    twins: dict[Any, Any] = {}

    def define(ours: Any, theirs: Any) -> bool:
        twins.update(zip(ours, theirs, strict=False))
        return [v.aval for v in ours] == [v.aval for v in theirs]

    def match(u: Any, v: Any) -> bool:
        if is_literal(u):
            return is_literal(v) and u.aval == v.aval and _same_array(u.val, v.val)
        return twins.get(u) is v

    def read(ours: Any, theirs: Any) -> bool:
        return len(ours) == len(theirs) and all(map(match, ours, theirs))

    return (
        len(a.eqns) == len(b.eqns)
        and define([*a.constvars, *a.invars], [*b.constvars, *b.invars])
        and all(
            p.primitive is q.primitive
            and read(p.invars, q.invars)
            and _same(tuple(p.params.items()), tuple(q.params.items()))
            and define(p.outvars, q.outvars)
            for p, q in zip(a.eqns, b.eqns, strict=True)
        )
        and read(a.outvars, b.outvars)
    )


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or is_traced(a):
        return False
    if is_jaxpr(a):
        return _same_jaxpr(a, b)
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return (a == b) is True


def _same_array(a: Any, b: Any) -> bool:
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
