"""The user's optimiser, schedule and rule. A file holds only a description of them, and `like` brings their code."""

import itertools
import json
import pathlib
from typing import Any

import jax
import numpy as np

from badag_jax._src.blocks.own_rule import OWN, TracedRule
from badag_jax._src.methods.alternating.entries import Plan
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.methods.base import Method
from badag_jax._src.methods.optimiser.conventions import Roles
from badag_jax._src.methods.optimiser.method import Optax
from badag_jax._src.methods.schedules import RateSchedule
from badag_jax._src.penalties.custom import Custom
from badag_jax._src.state import Settings
from badag_jax._src.storage.absent import Absent
from badag_jax._src.utils.pytrees import Parts


def describe_optimiser(method: Optax) -> dict[str, Any]:
    return {"states": json.loads(json.dumps(method.states)), "paths": list(method.paths)}


def absent_optimiser(options: dict[str, Any], stored: Settings, paths: list[str], former: bool) -> Optax:
    states = tuple(tuple((name, tuple(shape), dtype) for name, shape, dtype in kinds) for kinds in options["states"])
    names = [name for kinds in states for name, _, _ in kinds]

    def holders(field: str) -> frozenset[str]:
        return frozenset(name.removesuffix(field) for name in names if name.endswith(field))

    # A checkpoint up to version 5 lacks the answer, which those releases found by these names.
    roles = Roles(sam=holders(".steps_since_sync"), schedule_free=holders(".weight_sum")) if former else Roles()
    return Optax(
        partition=stored.partition,
        paths=tuple(options.get("paths", paths)),
        states=states,
        inits=[],
        roles=roles,
        reads_value=False,
        updates=[Absent(numbers=[])] * len(states),
        hyperparameters={} if stored.cell is None else stored.cell.as_dict(),
        refusal="",
    )


def needs_code(header: dict[str, Any]) -> bool:
    """Whether `load` must be given a state as `like`."""
    penalties = [entry["kind"] for entry in header.get("penalties") or () if entry]
    of_method = header["method"] in (Optax.__name__, Alternating.__name__) or header.get("scheduled", False)
    return of_method or header["rule"] == OWN or Custom.__name__ in penalties


def holds_states_of(method: Method, arrays: dict[str, Any]) -> bool:
    """Whether a file's arrays are those of this optimiser's state."""
    if not isinstance(method, Optax):
        return True
    axes = arrays["steps"].ndim
    held = {name: (a.shape[axes:], a.dtype.name) for name, a in arrays.items() if name.startswith("shared/")}
    return held == {f"shared/{name}": (array.shape, array.dtype) for name, array in method.store.arrays.items()}


def optimiser_from(like: Settings | None, path: pathlib.Path, arrays: dict[str, Any], stored: Settings) -> Optax:
    """The optimiser of `like`, for the runs whose other settings are `stored`."""
    remedy = "Pass `like=bj.init(x0, method=..., blocks=...)` with that optimiser and those blocks."
    if stored.grid_names:
        remedy = "Pass `like=bj.sweep(..., max_steps=0).state` with that `method`, `grid` and `blocks`."
    if like is None or not isinstance(like.method, Optax):
        raise ValueError(f"{path} was made with an optax optimiser, whose code it does not hold. {remedy}")
    if like.partition != stored.partition:
        raise ValueError(f"`like` has the blocks {like.partition}, which are not those of {path}. {remedy}")
    if not holds_states_of(like.method, arrays):
        raise ValueError(f"The optimiser of `like` has another kind of state than the one in {path}. {remedy}")
    if set(like.grid_names) != set(stored.grid_names):
        raise ValueError(f"`like` has the grid {like.grid_names}, but {path} has {stored.grid_names}. {remedy}")
    method = like.method
    if like.noise.shape != stored.noise.shape:
        method = jax.tree.map(lambda leaf: leaf[(0,) * like.noise.ndim], method).for_runs(stored.noise.shape)
    return method._replace(hyperparameters={} if stored.cell is None else stored.cell.as_dict())


def absent_updates(options: dict[str, Any], numbers: Parts) -> Alternating:
    plan = Plan(*_as_tuples(options["plan"]))
    return Alternating._of(updates=[Absent(numbers=numbers)], plan=plan, in_grid=options["in_grid"])


def _as_tuples(node: Any) -> Any:
    return tuple(map(_as_tuples, node)) if isinstance(node, list) else node


def updates_from(like: Settings | None, path: pathlib.Path, absent: Alternating, stored: Settings) -> Alternating:
    """The updates of `like`, for the runs whose other settings are `stored`."""
    if like is not None and isinstance(method := like.method, Alternating) and method.plan == absent.plan:
        if like.noise.shape != stored.noise.shape and not stored.grid_names:
            method = jax.tree.map(lambda leaf: leaf[(0,) * like.noise.ndim], method).for_a_sweep()
            method = jax.tree.map(lambda leaf: np.broadcast_to(leaf, stored.noise.shape + leaf.shape), method)
        alike = all(np.shape(leaf)[: stored.noise.ndim] == stored.noise.shape for leaf in jax.tree.leaves(method))
        if alike and all(itertools.starmap(np.array_equal, itertools.zip_longest(method.numbers, absent.numbers))):
            return method
    raise ValueError(
        f"{path} was made with the updates {absent}, whose code it does not hold. Pass as `like` a solution with the "
        "same `method` and `args`, such as that of the same call with `max_steps=0`."
    )


def schedule_from(like: Settings | None, path: pathlib.Path, numbers: Parts, stored: Settings) -> RateSchedule:
    """The schedule of `like`. In a grid, each run has its stored `numbers`."""
    schedule = None if like is None else vars(like.method).get("schedule")
    if like is None or schedule is None or len(jax.tree.leaves(schedule)) != len(numbers):
        raise ValueError(
            f"{path} was made with a schedule, whose code it does not hold. "
            "Pass `like=bj.init(x0, method=...)` with that schedule."
        )
    if stored.grid_names:
        return jax.tree.structure(schedule).unflatten(numbers)
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[(0,) * like.noise.ndim], schedule)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, stored.noise.shape + leaf.shape), first)


def rule_from(like: Settings | None, path: pathlib.Path, header: dict[str, Any]) -> TracedRule:
    if like is None or not isinstance(like.rule, TracedRule) or like.rule.count != header["blocks"]:
        raise ValueError(
            f"{path} was made with a rule of your own for {header['blocks']} blocks, whose code it does not hold. "
            "Pass `like=bj.init(x0, rule=..., blocks=...)` with that rule and those blocks."
        )
    return like.rule
