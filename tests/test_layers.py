"""The rules of the architecture page that a reading of the source can check."""

import ast
import re
from collections import Counter
from pathlib import Path

import conicjax

PACKAGE = Path(conicjax.__file__).parent
FILES = {file.relative_to(PACKAGE): file.read_text("utf-8") for file in PACKAGE.rglob("*.py")}
LAYERS = [
    "jaxtools",
    "kernel",
    "core",
    "sparse",
    "models",
    "curvature",
    "search",
    "methods",
    "engine",
    "inputs",
    "autodiff",
    "solve",
    "batch",
    "interop",
    "problems",
    "plot",
    "cli",
]
INSIDES = re.compile(
    r"\bjax(\.| import .*\b)"
    r"(_src|core|extend|interpreters|experimental|custom_batching|custom_derivatives)\b"
    r"|\bjax\.config\.values\b|\bmake_jaxpr\b|\.(jaxpr|eqns|aval)\b"
)


def test_no_layer_imports_a_later_one():
    for file, text in FILES.items():
        layer = file.parts[0].removesuffix(".py")
        if not layer.startswith("_"):
            used = re.findall(r"(?:from|import) conicjax\.(\w+)", text)
            assert set(used) <= set(LAYERS[: LAYERS.index(layer) + 1]), file


def test_only_jaxtools_and_the_kernel_lean_on_the_insides_of_jax():
    leaning = {file.parts[0] for file, text in FILES.items() if INSIDES.search(text)}
    assert leaning == {"jaxtools", "kernel"}


def test_no_two_classes_share_a_name():
    nodes = [node for text in FILES.values() for node in ast.parse(text).body]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
