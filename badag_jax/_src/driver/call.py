"""The arguments of a call that say how it is run. Those that say what is run are in `Settings`."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from badag_jax._src import inputs
from badag_jax._src.early_stopping import EarlyStopping
from badag_jax._src.jax_tools.sharding.explicit import automatic_mesh
from badag_jax._src.jax_tools.sharding.manual import in_shard_map, varying, varying_axes
from badag_jax._src.problems.binding import axes_of_runs
from badag_jax._src.problems.host_oracle import is_host_oracle
from badag_jax._src.tracing.context import tracing
from badag_jax._src.utils.pytrees import PyTree


class Call(NamedTuple):
    problem: Any
    args: Any
    max_steps: Any
    history: bool
    metric: Callable[[PyTree], Any] | None
    progress: bool
    deadline: float
    """`deadline` is a time on the clock of `time.monotonic`."""
    checkpoint: Any
    early_stopping: EarlyStopping | bool | None
    batch_size: int | None
    mesh: Mesh | None
    traced: bool
    """A call is `traced` if it is made inside `jit`, `vmap` or `grad`."""
    factory: Any = None
    """In a sweep with a grid, the `factory` makes the method of a cell."""


def checked_call(
    problem: Any,
    args: Any,
    *,
    max_steps: Any,
    history: Any,
    progress: Any,
    time_limit: Any,
    checkpoint: Any,
    early_stopping: Any,
    batch_size: Any = None,
    mesh: Any = None,
) -> Call:
    began = time.monotonic()
    if not (callable(history) or isinstance(history, bool | np.bool_)):
        raise TypeError(f"`history` must be True or False, or a function of x, not {history!r}.")
    if not (early_stopping is None or early_stopping is False or isinstance(early_stopping, EarlyStopping)):
        raise TypeError(f"`early_stopping` must be `bj.EarlyStopping(by, maximize, patience)`, not {early_stopping!r}.")
    progress = inputs.as_flag(progress, "progress")
    traced = tracing()
    for name, value in (("progress", progress or None), ("time_limit", time_limit), ("checkpoint", checkpoint)):
        if traced and value is not None:
            raise ValueError(
                f"`{name}` needs the host, so it cannot be used inside `jax.jit`, `jax.vmap` or `jax.grad`. "
                "The drivers compile themselves: call this one directly, and use `sweep` for many runs."
            )
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, not {type(mesh).__name__}.")
    if is_host_oracle(problem) and (traced or mesh is not None):
        raise TypeError(
            "`problem` has `host=True`, so Python calls it, one call at a time. It cannot be used with a `mesh`, "
            "or inside `jax.jit`, `jax.vmap` or `jax.grad`, which would trace it. Use `sweep` for many runs."
        )
    unlimited = time_limit is None or time_limit == math.inf
    return Call(
        problem=problem,
        args=args,
        max_steps=inputs.as_count(max_steps, "max_steps", least=0),
        history=callable(history) or bool(history),
        metric=history if callable(history) else None,
        progress=progress,
        deadline=math.inf if unlimited else began + float(inputs.as_scalar(time_limit, "time_limit")),
        checkpoint=checkpoint,
        early_stopping=early_stopping,
        batch_size=None if batch_size is None else int(inputs.as_count(batch_size, "batch_size", least=1)),
        mesh=None if mesh is None else automatic_mesh(mesh),
        traced=traced,
    )


def for_each_shard(call: Call, x: PyTree, options: PyTree) -> PyTree:
    """Returns x as `shard_map` needs it typed, if the problem or the `options` differ from shard to shard."""
    if not in_shard_map():
        return x
    return varying(x, axes_of_runs(call.problem, call.args, x, varying_axes(options, call.max_steps)))
