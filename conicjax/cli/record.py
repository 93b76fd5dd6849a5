"""The record of a run, and whether a folder's saved results belong to the run at hand."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

import conicjax as cj
from conicjax.cli.config.schema import FORMAT
from conicjax.cli.errors import WrongUse
from conicjax.cli.output.folder import ARRAYS, Arrays, Folder
from conicjax.cli.plan import RunPlan
from conicjax.cli.solving import Chunks, chunk_name
from conicjax.cli.terminal import note

Record = dict[str, Any]

_OBJECTIVE = "the objective, its files or its data"
_SAMPLES = 16  # of the saved problems in each chunk, which are evaluated again


def record_of(plan: RunPlan) -> Record:
    """All that the results depend on."""
    config = json.loads(plan.config.model_dump_json())
    return {
        "format": FORMAT,
        "versions": {package.__name__: package.__version__ for package in (cj, jax, jaxlib, np)},
        "config": config | {"output": {"chunk": Chunks.of(plan).size}},
        "axes": list(plan.axes),
        "fingerprint": plan.fingerprint(),
    }


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}")
    elif old != new:
        yield f"{key.partition('.')[2] or key}: was {json.dumps(old):.60}, is {json.dumps(new):.60}"


def _saved(plan: RunPlan, folder: Folder) -> Iterator[tuple[int, Arrays]]:
    """Each saved run of problems, with the number of its first."""
    if (results := folder.load(ARRAYS)) is not None:
        n, count = plan.variables.size, plan.problems
        starts, ends = (results[name].reshape(-1, n)[:count] for name in ("x0", "x"))
        yield 0, {"x0": starts, "x": ends, "value": results["value"].ravel()[:count]}
        return
    chunks = Chunks.of(plan)
    for setting, index in itertools.product(range(len(plan.methods)), range(chunks.count)):
        if (chunk := folder.load(chunk_name(setting, index))) is not None:
            yield index * chunks.size, chunk


def _values_stand(plan: RunPlan, folder: Folder) -> bool:
    """Whether today's starts and objective give what was saved, on a sample of each chunk."""
    evaluate = jax.jit(lambda x, varied: jax.lax.map(lambda row: plan.fun(*row), (x, varied)))
    rounding = np.finfo(plan.config.dtype).eps ** 0.75
    for first, saved in _saved(plan, folder):
        rows = np.linspace(0, len(saved["value"]) - 1, _SAMPLES).astype(int)
        x0, varied = plan.inputs(first + rows)
        if x0.shape != saved["x0"][rows].shape or not np.allclose(
            x0, saved["x0"][rows], rounding, 0
        ):
            return False
        with plan.blamed():
            at_start, at_end = evaluate(x0, varied), evaluate(saved["x"][rows], varied)
        # A value near 0 is what is left of terms as large as those at the start.
        slack = rounding * np.abs(np.nan_to_num(at_start, posinf=0, neginf=0))
        if not np.isclose(at_end, saved["value"][rows], rounding, slack, equal_nan=True).all():
            return False
    return True


def carry_on(plan: RunPlan, folder: Folder, old: Record, new: Record) -> None:
    """Refuse to resume another run than this one. An upgrade is no obstacle, and is noted."""
    keys = ("format", "config", "axes")
    changes = [change for key in keys for change in _differences(old.get(key), new[key], key)]
    upgrades = list(_differences(old["versions"], new["versions"], "versions"))
    if old.get("fingerprint") != new["fingerprint"]:
        # It digests the compiled objective, which another JAX writes in other words.
        other_jax = any(old["versions"].get(p) != new["versions"][p] for p in ("jax", "jaxlib"))
        if changes or not (other_jax and _values_stand(plan, folder)):
            changes.append(_OBJECTIVE)
    if changes:
        raise WrongUse(
            f"Cannot resume {folder.path}, as these have changed since it began:\n"
            + "".join(f"  {change}\n" for change in changes)
            + "Undo that, or use --overwrite, or name another folder with --out."
        )
    if upgrades and folder.load(ARRAYS) is None:
        note(
            f"This run began under other versions ({'; '.join(upgrades)}). Its saved chunks are "
            "kept. The rest may differ from them in rounding and in their counts."
        )
        earlier = [*old.get("earlier_versions", []), old["versions"]]
        folder.write_record(new | {"earlier_versions": earlier})
