"""Imports run upward through the layers only."""

import re
from pathlib import Path

import conicjax

LAYERS = [
    "jaxtools",
    "core",
    "models",
    "curvature",
    "search",
    "methods",
    "engine",
    "autodiff",
    "solve",
    "batch",
    "interop",
    "problems",
    "plot",
    "cli",
]


def test_no_layer_imports_a_later_one():
    package = Path(conicjax.__file__).parent
    for file in package.rglob("*.py"):
        layer = file.relative_to(package).parts[0].removesuffix(".py")
        if not layer.startswith("_"):
            used = re.findall(r"(?:from|import) conicjax\.(\w+)", file.read_text(encoding="utf-8"))
            assert set(used) <= set(LAYERS[: LAYERS.index(layer) + 1]), file
