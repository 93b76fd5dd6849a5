"""Functions that no instruction gives, written in JAX on scalars. One text serves every target.

They have XLA's meaning at NaN, infinities, zeros and poles. They need an `fma` that rounds once.
"""

from collections.abc import Callable

from jax import Array

from conicjax.kernel.functions import exact, exponential, logarithm, special, trigonometric

_NAMES = {
    exponential: "exp expm1 exp2 exp2m1 logistic sinh cosh tanh",
    logarithm: "log log1p log2 log2p1 pow cbrt asinh acosh atanh",
    trigonometric: "sin cos tan asin acos atan atan2"
    " sinpi cospi tanpi asinpi acospi atanpi atan2pi",
    special: "erf erfc erf_inv lgamma digamma polygamma zeta bessel_i0e bessel_i1e",
    exact: "nextafter rem",
}
# From the name of a primitive to its rule.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    name: getattr(module, name) for module, names in _NAMES.items() for name in names.split()
}
