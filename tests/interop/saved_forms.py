"""The forms in which users hand a saved state to `upgrade_state`."""

import io

import chex
import jax
import numpy as np

import conicjax as cj


def load(file):
    """The arrays by dotted key path, in the order of the leaves of the release that wrote them."""
    with np.load(file) as arrays:
        return dict(arrays)


def nested(arrays):
    """As Orbax restores them with no target."""
    tree = {}
    for key, array in arrays.items():
        *parents, name = key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = array
    return tree


def through_savez(leaves):
    file = io.BytesIO()
    np.savez(file, *leaves)
    file.seek(0)
    return np.load(file)


def in_every_form(arrays, like):
    """The upgraded state, which every form must agree on."""
    leaves = list(arrays.values())
    forms = [leaves, nested(arrays), arrays, through_savez(leaves), through_savez(leaves).values()]
    first, *others = (cj.upgrade_state(form, like) for form in forms)
    assert jax.tree.structure(first) == jax.tree.structure(like)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, like)
    chex.assert_trees_all_equal(first, *others)
    return first


def upgraded(file, like):
    return in_every_form(load(file), like)
