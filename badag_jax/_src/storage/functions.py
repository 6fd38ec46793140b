"""The user's optimiser and rule. A file holds only a description of them, and `like` brings their code."""

import json
import pathlib
from typing import Any

import jax

from badag_jax._src.blocks.own_rule import TracedRule
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.methods.optimiser.method import Optax
from badag_jax._src.state import Settings


def describe_optimiser(method: Optax) -> dict[str, Any]:
    return {"states": json.loads(json.dumps(method.states))}


def optimiser_from(
    like: Settings | None, path: pathlib.Path, header: dict[str, Any], partition: Partition, runs: tuple[int, ...]
) -> Optax:
    """The optimiser of `like`, for runs with the leading axes `runs`."""
    remedy = "Pass `like=bj.init(x0, method=..., blocks=...)` with that optimiser and those blocks."
    if like is None or not isinstance(like.method, Optax):
        raise ValueError(f"{path} was made with an optax optimiser, whose code it does not hold. {remedy}")
    if like.partition != partition:
        raise ValueError(f"`like` has the blocks {like.partition}, which are not those of {path}. {remedy}")
    if describe_optimiser(like.method) != header["options"]:
        raise ValueError(f"The optimiser of `like` has another kind of state than the one in {path}. {remedy}")
    if like.noise.shape == runs:
        return like.method
    first = (0,) * like.noise.ndim
    return jax.tree.map(lambda leaf: leaf[first], like.method).for_runs(runs)


def rule_from(like: Settings | None, path: pathlib.Path, header: dict[str, Any]) -> TracedRule:
    if like is None or not isinstance(like.rule, TracedRule) or like.rule.count != header["blocks"]:
        raise ValueError(
            f"{path} was made with a rule of your own for {header['blocks']} blocks, whose code it does not hold. "
            "Pass `like=bj.init(x0, rule=..., blocks=...)` with that rule and those blocks."
        )
    return like.rule
