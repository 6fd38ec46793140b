"""The loop compiled for one run, for a batch of runs, or for a batch spread over devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from badag_jax._src.host import compilation
from badag_jax._src.loop import segments
from badag_jax._src.loop.plan import refresh_period
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Model
from badag_jax._src.utils.pytrees import PyTree


def to_host(tree: PyTree) -> PyTree:
    """Returns NumPy copies of all leaves, also of those spread over several processes."""
    return jax.tree.map(_fetch, tree)


def _fetch(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def over_devices(function: Callable[..., Any], mesh: Mesh | None, per_run: tuple[bool, ...]) -> Callable[..., Any]:
    """Give each device its share of the runs. Each keeps its own clock, so the loop has no communication."""
    if mesh is None:
        return function
    runs = PartitionSpec(mesh.axis_names)
    specs = tuple(runs if split else PartitionSpec() for split in per_run)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False)


@functools.cache
def _compiled(batched: bool, mesh: Mesh | None, room: int | None, fast_compile: bool) -> tuple[Callable[..., Any], ...]:
    def lift(function: Callable[..., Any], *per_run: bool, donated: tuple[int, ...] = ()) -> Callable[..., Any]:
        if batched:
            function = over_devices(jax.vmap(function, [0 if split else None for split in per_run]), mesh, per_run)
        return compilation.jit(function, fast_compile, donated)

    blank = lift(functools.partial(segments.before_any_step, room=room), False, True)
    return blank, lift(segments.advance, False, True, True, False, donated=(1,))


class Kernel:
    """A kernel is a model with the compiled functions that advance its runs."""

    def __init__(self, model: Model, batched: bool, mesh: Mesh | None, room: int | None, fast_compile: bool) -> None:
        """`room` is the length of each run's log."""
        self.model = model if mesh is None else jax.device_put(model, NamedSharding(mesh, PartitionSpec()))
        self.mesh = mesh
        self.period = refresh_period(model.layout.partition)
        self._blank, self._advance = _compiled(batched, mesh, room, fast_compile)

    @property
    def distributed(self) -> bool:
        """Tells whether other processes take part, and so must make the same calls."""
        leaves = jax.tree.leaves(self.model) if jax.process_count() > 1 else []
        spread = any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)
        return spread or (self.mesh is not None and self.mesh.is_multi_process)

    def place(self, tree: PyTree) -> PyTree:
        """Put arrays with a leading axis of runs where the loop wants them."""
        if self.mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), tree)

    def ready(self, run: Run) -> Run:
        return run.with_steps_of(self._blank(self.model, run))

    def advance(self, run: Run, limit: np.ndarray, pause: int) -> tuple[Run, jax.Array]:
        """Returns the run and its clock after a chunk. It reuses the buffers of `run`, which must not be read again."""
        return self._advance(self.model, run, limit if self.mesh is None else self.place(limit), np.int32(pause))
