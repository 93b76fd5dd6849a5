"""Least-norm solutions of Hz = b, where H is the Hessian at a minimiser.

Each of the two solvers returns H⁺b, NaN if it cannot find that, and whether to refuse it. Nothing
here is differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from conicjax.core.conjugate_gradients import (
    LinearMap,
    Recurrence,
    first_direction,
    next_direction,
)
from conicjax.core.linalg import divide, dot, matmul, max_abs, norm, root
from conicjax.core.triangles import orthonormal
from conicjax.jaxtools.loops import loop_while
from conicjax.jaxtools.module import select
from conicjax.kernel import where_possible

T = TypeVar("T")

# Up to here, n products with H cost about as much as conjugate gradients run to full accuracy.
DIRECT_LIMIT = 200
# The columns of H formed at once. Each holds its own copy of the objective's intermediates.
COLUMNS = 32


class LinearSystem(NamedTuple):
    """The stationarity condition g(x) = 0 over the free variables. All else is masked to zero."""

    x: Array
    linearise: Callable[[Array], tuple[Array, LinearMap]]  # g and the product with H, at a point
    eps: float  # the relative rounding error of g
    precondition: LinearMap | None = None
    wanted: Array | bool = True  # if not, the answer is zero, and the lane delays no other
    is_saddle: bool = False  # H is a Lagrangian's, in x and the multipliers
    is_small: bool = False  # its inverse may be found by a kernel

    @property
    def flat(self) -> float:
        """Curvature below this part of the largest is rounding: 3e-13, or 3e-6 in float32."""
        return self.eps**0.8

    @property
    def slack(self) -> float:
        """The relative residual beyond which an answer is refused: 6e-6, or 5e-3 in float32."""
        return self.eps ** (1 / 3)


def generic_vector(like: Array, seed: int = 0) -> Array:
    """Fixed numbers of size at most 1, with no pattern that a problem is likely to share."""
    place = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + np.uint32(7919 * seed)
    # Knuth's multiplicative hash, of the square so that the phases are not evenly spaced.
    phase = (place * place * np.uint32(2654435761)).astype(jnp.float32) * (2 * np.pi / 2**32)
    numbers = jnp.exp(1j * phase) if jnp.iscomplexobj(like) else jnp.cos(phase)
    return numbers.astype(like.dtype).reshape(like.shape)


def solve(system: LinearSystem, b: Array, push: Array, transposed: bool = False) -> Array:
    """H⁺b, or NaN if that would hide a derivative that does not exist.

    `push` is the change in g under a generic change of the parameters. Where it has a part in the
    null space of H, no move of x restores g = 0. An answer that depends on that part is refused.
    Testing b itself would not do: in reverse mode it is a cotangent, which may point anywhere.
    """
    size = jnp.where(system.wanted, max_abs(b), 0)
    if b.size <= DIRECT_LIMIT or system.is_saddle:
        z, unmet = _direct(system, divide(b, size), push)
    else:
        z, unmet = _iterate(system, divide(b, size), push, transposed)
    return jnp.where(size == 0, 0, jnp.where(unmet, jnp.nan, size * z))


def _negligible(system: LinearSystem, v: Array, scale: Array) -> Array:
    """The size below which a part of v, a change in g, may be error. `scale` scales H to 1."""
    # Where the parameters do not move g at all, v is rounding, on the scale of Hx.
    return system.slack * norm(scale * v) + system.eps**0.5 * norm(divide(system.x, scale))


def _twice_if(condition: Array, body: Callable[[T], T], start: T) -> T:
    """Under vmap a cond runs both branches, whereas a loop that no lane enters costs nothing."""
    return lax.fori_loop(0, 2 * condition.astype(jnp.int32), lambda _, carry: body(carry), start)


def _dense(system: LinearSystem, x: Array) -> tuple[Array, Array, Array]:
    """The gradient, H scaled to a unit diagonal, and the scales. Zero rows become unit ones."""
    g, times = system.linearise(x)
    eye = jnp.eye(x.size, dtype=x.dtype)
    rows = jax.vmap(times)(eye) if x.size <= COLUMNS else lax.map(times, eye, batch_size=COLUMNS)
    diagonal = jnp.abs(jnp.diagonal(rows))
    scale = divide(1, root(jnp.where(diagonal > 0, diagonal, max_abs(rows))))
    if system.is_saddle:  # a multiplier's row takes its scale from those of the variables
        coupling = max_abs(rows * jnp.where(diagonal > 0, scale, 0)[None])
        scale = divide(1, coupling, (diagonal == 0) & (coupling > 0), otherwise=scale)
    scaled = scale[:, None] * rows * scale[None, :]
    return g, (scaled + scaled.T) / 2 + jnp.diag(scale == 0).astype(x.dtype), scale


def _inverted(system: LinearSystem) -> tuple[Array, Array, Array]:
    """H⁺, the projector on the null space, and the scales.

    By Cholesky's method, or an eigendecomposition where H may be singular or indefinite.
    """
    _, matrix, scale = _dense(system, system.x)
    eye = jnp.eye(system.x.size, dtype=system.x.dtype)
    half = solve_triangular(lax.linalg.cholesky(matrix, symmetrize_input=False), eye, lower=True)
    # The trace of the inverse bounds the smallest eigenvalue, which the pivots do not.
    trace = jnp.sum(half**2)
    doubtful = ~(trace < system.eps**-0.5) & jnp.all(jnp.isfinite(matrix)) & system.wanted
    half *= scale[None, :]

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, pseudo, null = _spectral(system, carry[0])
        needed = jnp.any(null != 0) | ~jnp.all(jnp.isfinite(carry[1]))
        return x, *select(needed, (pseudo, null), carry[1:])

    start = (system.x, matmul(half.T, half), jnp.zeros_like(eye))
    return *_twice_if(doubtful, refine, start)[1:], scale


def _direct(system: LinearSystem, b: Array, push: Array) -> tuple[Array, Array]:
    def invert(x: Array) -> tuple[Array, Array, Array]:
        return _inverted(system._replace(x=x))

    # b stays out of the kernel, so that the columns of a Jacobian share one inverse.
    native = system.is_small and b.size <= COLUMNS
    inverted = where_possible(invert, closes_over_tracers=True) if native else invert
    inverse, null, scale = inverted(system.x)
    # Projected twice, this is a null vector even where it is only rounding.
    rest = jnp.where(scale == 0, b, matmul(null, matmul(null, b)))
    length = norm(divide(rest, scale))
    asked = jnp.abs(dot(rest, b)) > length * system.slack * norm(scale * b)
    pushed = jnp.abs(dot(rest, push)) > length * _negligible(system, push, scale)
    return matmul(inverse, b), asked & pushed


def _spectral(system: LinearSystem, x: Array) -> tuple[Array, Array, Array]:
    """A better x, and H⁺ and the projector on the null space at the given one.

    Beside a curved valley of minimisers, the curvature along it is as large as the error in x.
    A Newton step across the valley takes both down to rounding, so this is run twice.
    """
    g, matrix, scale = _dense(system, x)
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    order = jnp.argsort(jnp.abs(values))
    values, vectors = values[order], scale[:, None] * vectors[:, order]
    relative = jnp.abs(values / values[-1])

    def inverse_above(cut: float) -> Array:
        return matmul(vectors * divide(1, values, ~(relative <= cut))[None, :], vectors.T)

    # The rank is judged on the scaled matrix, but the norm to be least is the user's.
    basis = orthonormal(vectors) * (relative <= system.flat).astype(x.dtype)[None, :]
    null = matmul(basis, basis.T)
    keep = jnp.eye(x.size, dtype=x.dtype) - null
    pseudo = matmul(keep, matmul(inverse_above(system.flat), keep))
    return x - matmul(inverse_above(system.eps**0.5), g), pseudo, null


class _KrylovState(NamedTuple):
    z: Array
    recurrence: Recurrence
    length: Array  # p·M⁻¹p
    stiffest: Array  # the largest p·Hp / p·M⁻¹p so far
    best: Array
    least: Array  # the relative residual of `best`
    steps: Array
    broken: Array


def _conjugate_gradients(
    system: LinearSystem, times: LinearMap, precondition: LinearMap, b: Array, yardstick: Array
) -> tuple[Array, Array]:
    """The iterate with the least residual, and whether that is small beside `yardstick`."""
    size = max_abs(yardstick)
    b, yardstick = divide(b, size), divide(yardstick, size)
    first, squares = dot(yardstick, precondition(yardstick)), dot(yardstick, yardstick)
    # Rounding delays the n-step termination severalfold on an ill-conditioned H.
    limit = min(50 * b.size, 100_000)

    def relative(recurrence: Recurrence) -> Array:
        r, _, rho = recurrence
        # A good M frees r·Mr of units. A bad one must not hide a part of r.
        return jnp.sqrt(jnp.maximum(jnp.abs(rho / first), dot(r, r) / squares))

    def unfinished(s: _KrylovState) -> Array:
        return (s.least > system.flat) & (s.recurrence.size > 0) & ~s.broken & (s.steps < limit)

    def step(s: _KrylovState) -> _KrylovState:
        r, p, rho = s.recurrence
        q = lax.optimization_barrier(times(p))  # or each kernel that reads it would compute it
        bend = dot(p, q)
        curvature = jnp.abs(bend) / s.length
        stiffest = jnp.maximum(s.stiffest, curvature)
        # If b has a part in the null space, p turns that way.
        broken = ~(curvature > system.flat * stiffest)
        z = s.z + divide(rho, bend, ~broken) * p
        new = next_direction(r, p, q, -rho, bend, precondition, ~broken)
        residual = relative(new)
        best, least = select(residual < s.least, (z, residual), (s.best, s.least))
        return _KrylovState(
            z=z,
            recurrence=new,
            length=new.size + (new.size / rho) ** 2 * s.length,
            stiffest=stiffest,
            best=best,
            least=least,
            steps=s.steps + 1,
            broken=broken,
        )

    zero, begun = jnp.zeros_like(b), first_direction(-b, precondition)
    start = _KrylovState(
        z=zero,
        recurrence=begun,
        length=begun.size,
        stiffest=0 * begun.size,
        best=zero,
        least=relative(begun),
        steps=jnp.zeros((), jnp.int32),
        broken=jnp.zeros((), bool),
    )
    end = loop_while(unfinished, step, start)
    # The residual of the recurrence drifts from the true one.
    r = b - times(end.best)
    solved = (end.least <= system.slack) & (dot(r, precondition(r)) <= system.slack**2 * first)
    return size * end.best, solved | (size == 0)


def _usable(system: LinearSystem, b: Array) -> LinearMap:
    """The preconditioner if it is symmetric, which not every method's is, or else the identity."""
    if (precondition := system.precondition) is None:
        return lambda v: v
    other = b * generic_vector(b)
    mb, mo = precondition(b), precondition(other)
    skew = jnp.abs(dot(other, mb) - dot(b, mo))
    symmetric = skew < system.slack * root(dot(b, mb)) * root(dot(other, mo))
    return lambda v: jnp.where(symmetric, precondition(v), v)


def _iterate(system: LinearSystem, b: Array, push: Array, transposed: bool) -> tuple[Array, Array]:
    """Preconditioned conjugate gradients, or plain ones where H is singular."""
    _, times = system.linearise(system.x)
    precondition = _usable(system, b)
    z, solved = _conjugate_gradients(system, times, precondition, b, b)
    # A preconditioner can add a null vector to z, which does no harm to a cotangent. Otherwise,
    # check that z is in the range of H.
    if system.precondition is not None and not transposed:
        solved &= _conjugate_gradients(system, times, precondition, jnp.where(solved, z, 0), z)[1]

    probe = generic_vector(b)
    root_diagonal = norm(times(probe)) / norm(probe)

    def plain(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # These iterates stay in the range of H. So solving for Hb gives the part of b that lies
        # there, and solving for that part gives H⁺b.
        target, _, yardstick = carry
        z, solved = _conjugate_gradients(system, times, lambda v: v, target, yardstick)
        return jnp.where(solved, z, jnp.nan), target, b

    start = (jnp.where(solved, z, times(b)), b, root_diagonal * b)
    z, reached, _ = _twice_if(~solved, plain, start)
    scale = divide(1, root(root_diagonal), otherwise=1)
    return z, scale * jnp.abs(dot(b - reached, push)) > norm(b) * _negligible(system, push, scale)
