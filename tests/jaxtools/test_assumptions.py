"""What we rely on inside JAX, one fact to a test.

A failure here means that JAX has changed, and its message names the file to mend.
"""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src.deprecations import deprecation_getattr
from jax.experimental import io_callback

from conicjax.jaxtools import errors, jaxprs, tangents, tracing
from conicjax.jaxtools.conditional import in_any_lane, only_if
from conicjax.jaxtools.jaxprs import all_equations, trace
from conicjax.jaxtools.transposable import transposable

pytestmark = pytest.mark.every_jax

X = np.array([1.0, -2.0])


def changed(file, fact):
    return f"JAX {jax.__version__} has changed under jaxtools/{file}.py, which assumes that {fact}."


def names(traced):
    return [equation.primitive.name for equation in all_equations(traced.jaxpr.eqns)]


def halve(v):
    return lax.while_loop(lambda v: v > 1, lambda v: v / 2, v)


def on_host(v):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(v.shape, v.dtype), v)


def branching(v):
    return lax.cond(v > 0, jnp.sqrt, jnp.square, v)


def test_a_name_that_jax_deprecates_is_an_error_in_this_suite():
    deprecated = deprecation_getattr("jax.somewhere", {"name": ("It is deprecated.", 1)})
    with pytest.raises(DeprecationWarning):
        deprecated("name")


def test_a_call_outside_every_transform_is_recognised():
    seen = []
    for transform in (lambda f: f, jax.jit, jax.vmap, jax.grad):
        transform(lambda x: seen.append(tracing.is_eager()) or x.sum())(X)
    assert seen == [True, False, False, False], changed("tracing", "trace_state_clean tells")


def test_a_call_on_known_arrays_can_run_inside_a_transform():
    seen = []

    def look(x):
        with tracing.eagerly():
            seen.append(np.asarray(jax.jit(jnp.sum)(X)))
        return x.sum()

    for transform in (jax.jit, jax.vmap, jax.grad):
        transform(look)(X)
    assert seen == [-1] * 3, changed("tracing", "eval_context leaves every trace")


def test_the_class_of_primitives():
    assert jaxprs.Primitive is jax.extend.core.Primitive, changed(
        "jaxprs", "lax.cond_p is a plain Primitive"
    )


def test_constants_become_the_first_inputs_of_a_jaxpr():
    weights = jnp.array([3.0, 5.0])
    traced = trace(lambda x: {"sum": weights @ x}, X)
    fact = changed("jaxprs", "a jaxpr can be parted from its constants and evaluated")
    assert not traced.jaxpr.constvars and not getattr(traced.jaxpr, "consts", []), fact
    assert [t.shape for t in traced.input_types] == [(2,), (2,)], fact
    assert traced.output_types["sum"].shape == (), fact
    assert traced.replace(consts=[2 * weights])(X) == {"sum": -14}, fact


def test_inner_jaxprs_are_found_among_an_equations_parameters():
    nested = jax.jit(jax.checkpoint(lambda x: lax.map(lambda v: branching(halve(v)), x)))
    traced = trace(nested, X)

    def by_jax(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from by_jax(inner)

    fact = changed("jaxprs", "an inner jaxpr is a parameter, or in a tuple, and has `eqns`")
    assert names(traced) == list(by_jax(traced.jaxpr)), fact
    assert {"sqrt", "div"} <= set(names(traced)), fact


def test_loops_rules_and_host_calls_show_in_a_jaxpr():
    with_rule = jax.custom_vjp(lambda v: v)
    with_rule.defvjp(lambda v: (v, None), lambda _, cotangent: (cotangent,))
    for function, feature in [
        (halve, "has_while_loop"),
        (with_rule, "has_custom_vjp"),
        (on_host, "calls_host"),
        (lambda v: jax.debug.print("{}", v), "calls_host"),
        (lambda v: io_callback(print, None, v), "calls_host"),
    ]:
        fact = changed("jaxprs", f"the name or effects of a primitive tell `{feature}`")
        assert getattr(trace(function, 1.0), feature), fact
        assert not getattr(trace(jnp.sin, 1.0), feature), fact


def test_data_can_be_followed_through_a_jaxpr():
    traced = trace(lambda x, matrix: 2 * (matrix @ x), X, np.ones((3, 2)))
    fact = changed("jaxprs", "literals have `val`, and a matrix product is dot_general")
    assert traced.data_flow([True, False]) == (2 + 3 + 3, 6, True, 0), fact
    assert traced.data_flow([True, True]) == (2 + 6 + 3 + 3, 0, False, 0), fact
    scanned = trace(lambda x: lax.scan(lambda y, _: (lax.sin(y), None), x, length=5)[0], X)
    assert scanned.data_flow([True]).taped == 4 * 2, changed("jaxprs", "a scan has a `length`")


def test_tracers_and_settings_can_be_told():
    seen = []
    jax.eval_shape(lambda v: seen.extend([tracing.is_traced(v), tracing.runs_now(X)]), 1.0)
    fact = changed("tracing", "inside jit, arguments and the results of operations are Tracers")
    assert seen == [True, False], fact
    assert tracing.runs_now(X) and not tracing.is_traced(jnp.ones(())), fact
    for name, context, value in [
        ("disable_jit", jax.disable_jit, True),
        ("enable_x64", jax.enable_x64, False),
        ("default_device", jax.default_device, jax.devices()[1]),
    ]:
        with context(value):
            assert tracing.setting(name) == value, changed("tracing", f"jax.config shows {name}")


CAUSES = {
    errors.is_loop_in_reverse_mode: lambda: jax.grad(halve)(3.0),
    errors.is_callback_without_derivative: lambda: jax.grad(on_host)(3.0),
}


@pytest.mark.parametrize("recognises", CAUSES, ids=lambda function: function.__name__)
def test_the_texts_of_errors(recognises):
    with pytest.raises(ValueError) as caught:
        CAUSES[recognises]()
    assert [test for test in CAUSES if test(caught.value)] == [recognises], changed(
        "errors", f"this error has another text: {caught.value}"
    )


def test_a_custom_batching_rule_keeps_a_branch_under_vmap():
    fact = changed("conditional", "custom_vmap can give all lanes one unbatched flag")
    flags = np.array([[False, True], [False, False]])
    assert jax.vmap(jax.vmap(in_any_lane), out_axes=0)(flags).all(), fact
    skipping = jax.vmap(lambda v: only_if(v > 0, lambda: jnp.sqrt(v), v))
    assert "cond" in names(trace(skipping, X)), fact
    assert skipping(4 * X).tolist() == [2, -8], fact


def slopes_through_a_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return jax.jit(jax.grad(lambda x: jax.vmap(ruled)(x).sum()))(X)


def test_a_batched_branch_in_a_rule_still_needs_rewriting():
    try:
        slopes_through_a_rule(branching)
    except NotImplementedError as error:
        assert "stop_gradient" in str(error)
    else:
        pytest.fail(changed("transposable", "JAX cannot transpose this. The file can now go"))


def test_branches_can_be_rewritten():
    rewritten = transposable(trace(jax.jit(jax.checkpoint(branching)), X[0]))
    jax.extend.core.check_jaxpr(rewritten.jaxpr)
    fact = changed("transposable", "a cond's equation can be replaced by that of a jit")
    assert slopes_through_a_rule(lambda v: rewritten(v)).tolist() == [0.5, -4], fact


def test_branches_that_all_lanes_take_alike_are_left_alone():
    for function in [
        lambda v: only_if(v > 0, lambda: 2 * v, v),
        lambda v: lax.platform_dependent(v, cpu=jnp.sin, default=jnp.cos),
    ]:
        traced = trace(function, 1.0)
        assert "cond" in names(traced) and names(transposable(traced)) == names(traced), changed(
            "transposable", "custom_vmap_call and `branches_platforms` mark such a cond"
        )


def test_a_rule_is_told_which_tangents_are_zero():
    seen = []

    @jax.custom_jvp
    def first(a, b):
        return a

    def rule(primals, dots):
        seen.append(jax.tree.leaves(tangents.LeafSelection.moving(dots)))
        return primals[0], tangents.symbolic_zeros(primals[0])

    first.defjvp(rule, symbolic_zeros=True)
    fact = changed("tangents", "a rule can take and return a SymbolicZero for each leaf")
    assert jax.grad(first, 1)(1.0, 2.0) == 0 and seen == [[1]], fact


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_primitive_of_our_own_passes_every_transform(mode):
    def unknown(refusal=None):
        function = jax.custom_jvp(lambda v: v)
        function.defjvp(
            lambda v, dots: (v[0], tangents.UnknownTangent.of([*dots], v[0]).like(v[0], refusal))
        )
        return jax.jit(mode(jax.vmap(function)))(X)

    fact = changed("tangents", "jax.interpreters takes rules for lowering, vmap and derivatives")
    np.testing.assert_array_equal(unknown(), [[np.nan, 0], [0, np.nan]], fact)
    with pytest.raises(ValueError, match="refused"):
        unknown("refused")
