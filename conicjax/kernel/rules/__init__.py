"""The rule for each primitive. Importing this package registers them."""

from conicjax.kernel.composite import COMPLEX, COMPOSITE
from conicjax.kernel.rules import arithmetic, control, indexing, reductions, shapes  # noqa: F401
from conicjax.kernel.translate import COMPLEX_RULES, RULES, in_jax

RULES |= {name: in_jax(function) for name, function in COMPOSITE.items()}
COMPLEX_RULES |= {name: in_jax(function) for name, function in (COMPOSITE | COMPLEX).items()}
