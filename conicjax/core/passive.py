"""Leaves of x that are no variables, such as the activation of an Equinox model.

Inside the library each is a node without leaves, which passes through every transform.
"""

from typing import Any

import jax
from jax.tree_util import GetAttrKey, PyTreeDef

from conicjax.core.layout import PyTree
from conicjax.jaxtools.module import Module, static
from conicjax.jaxtools.partition import StaticLeaf, is_array


class Passive(Module):
    held: StaticLeaf = static()


def is_passive(node: object) -> bool:
    return isinstance(node, Passive)


def is_field(path: tuple[Any, ...]) -> bool:
    return bool(path) and isinstance(path[-1], GetAttrKey)


def stays_passive(path: tuple[Any, ...], leaf: object) -> bool:
    """Whether a leaf is a function, or a model's switch, such as Equinox's `inference`."""
    return (callable(leaf) and not is_array(leaf)) or (type(leaf) is bool and is_field(path))


def with_passives(tree: PyTree) -> PyTree:
    return jax.tree.map_with_path(
        lambda path, leaf: Passive(held=StaticLeaf(leaf)) if stays_passive(path, leaf) else leaf,
        tree,
    )


def has_passives(tree: PyTree) -> bool:
    return any(map(is_passive, jax.tree.leaves(tree, is_leaf=is_passive)))


def restored(tree: PyTree) -> PyTree:
    """The tree as the user gave it."""
    return jax.tree.map(lambda n: n.held.leaf if is_passive(n) else n, tree, is_leaf=is_passive)


def blanked(tree: PyTree) -> PyTree:
    """The tree with None in their places, as in a gradient from Equinox."""
    return jax.tree.map(lambda n: None if is_passive(n) else n, tree, is_leaf=is_passive)


def conformed(tree: PyTree, treedef: PyTreeDef) -> PyTree:
    """The tree with the passives of `treedef` in their places. One that does not fit is kept."""
    like = treedef.unflatten([0] * treedef.num_leaves)
    if not has_passives(like):
        return tree
    try:
        return jax.tree.map(lambda a, b: a if is_passive(a) else b, like, tree, is_leaf=is_passive)
    except ValueError:
        return tree
