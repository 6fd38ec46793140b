"""A plain function in which a product with data was found, so that a step costs only its block."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.layouts import Flat, Leaves
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.views import View, Window, masked
from badag_jax._src.jax_tools.sharding.manual import in_shard_map
from badag_jax._src.methods.moving import Change
from badag_jax._src.problems.dense import DenseColumns, columns_in_order, columns_read
from badag_jax._src.problems.generic import TracedModel, function_in
from badag_jax._src.problems.linear import ProductModel
from badag_jax._src.problems.model import Refreshed, along
from badag_jax._src.problems.outputs import PerOutput, row_layout
from badag_jax._src.tracing.labels import DATA, MIXED
from badag_jax._src.tracing.product import Product, find_product
from badag_jax._src.tracing.program import Program
from badag_jax._src.tracing.traced import Traced
from badag_jax._src.utils.capacity import WORKING_COPIES, lack_of_room
from badag_jax._src.utils.pytrees import Parts

LEAST_SAVING = 30_000
"""Multiplications per product and step. Fewer take no longer than the kernels that would save them."""

MOST_REPEATS = 0.25
"""The share by which the matrix may grow, for the rows of u that blocks have in common."""


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The rows of u, sorted by block. A row in which two blocks meet is there twice, with a part of it in each."""

    product: Product
    rows: np.ndarray | None
    """`None` if they stay as they are."""
    own: np.ndarray | None
    """Which entries of each of those belong to its block, or `None` if all do."""
    layout: Flat
    """Of the flattened result."""


class FoundProductModel(ProductModel):
    """Tests evaluate the function as it was written, and renew the product. So no verdict rests on the kept one."""

    tests_its_cache = False
    _static: ClassVar[tuple[str, ...]] = (*ProductModel._static, "plan")

    plan: Plan
    results: Traced
    factors: Traced
    rest: Traced

    def _factor(self, x: Parts) -> jax.Array:
        plan = self.plan
        u = plan.product.as_factor(self.factors(self.layout.unpack(x))).astype(plan.product.dtype)
        u = u if plan.rows is None else u[plan.rows]
        return (u if plan.own is None else jnp.where(plan.own, u, 0)).ravel()

    def _rows(self, view: View) -> Window:
        return self.plan.layout.view(view.block, not isinstance(view, Window) or view.per_run)

    def _product(self, x: Parts) -> jax.Array:
        return self.plan.product.as_product(self.results(self.layout.unpack(x)))

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        def as_written(leaves: Parts) -> tuple[jax.Array, Parts]:
            results = self.results(leaves)
            return self.rest(results, leaves), results

        (value, results), gradient = jax.value_and_grad(as_written, has_aux=True)(self.layout.unpack(x))
        return Refreshed(self.plan.product.as_product(results), value, self.layout.pack(gradient))

    def cache_at(self, x: Parts) -> Any:
        return self._product(x)

    def cached_value(self, x: Parts, z: jax.Array) -> jax.Array:
        return self.rest(self.plan.product.as_results(z), self.layout.unpack(x))

    def _rows_moved(self, x: Parts, change: Change) -> tuple[Window, jax.Array]:
        rows = self._rows(change.view)
        return rows, masked(rows, rows.take([self._factor(x) - self._factor(change.before)]), 0)[0]

    def _gradient(self, x: Parts, z: jax.Array, transposed_times: Callable[[jax.Array], jax.Array]) -> Parts:
        direct, slope = jax.grad(self.cached_value, (0, 1))(x, z)
        (through_u,) = jax.vjp(self._factor, x)[1](transposed_times(slope))
        return [a + b for a, b in zip(direct, through_u, strict=True)]

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return self._gradient(x, cache, self.columns.transposed_times)

    def gradient_in(self, x: Parts, cache: Any, view: View, key: jax.Array) -> Parts:
        rows = self._rows(view)

        def of_the_block(slope: jax.Array) -> jax.Array:
            found = self.columns.block_transposed_times(rows, slope)
            return rows.put([jnp.zeros(rows.total, found.dtype)], [found])[0]

        return self._gradient(x, cache, of_the_block)

    def line(self, x: Parts, cache: Any, view: View, direction: Parts) -> Callable[[Any], jax.Array]:
        def value(length: Any) -> jax.Array:
            if length is None:
                return self.cached_value(x, cache)
            trial = along(x, view, direction, length)
            return self.cached_value(trial, self.move(trial, cache, Change(x, view, [], False)))

        return value


def keeping_the_product(plain: TracedModel, x: Parts, runs: int) -> FoundProductModel | None:
    """The model for so many `runs` at once, or `None` if it is not sure to be right, to fit and to gain."""
    if (function := function_in(plain.evaluate)) is None:
        return None
    program = function.program
    layout = plain.layout
    real = all(leaf.dtype in (np.float32, np.float64) for leaf in x)
    if not real or program.is_impure or program.jaxpr.effects or _is_spread([*function.arrays, *x]):
        return None
    if (plan := _plan(program, len(function.arrays), layout.partition)) is None:
        return None
    product = plan.product
    height, _, outputs = product.sizes
    numbers = height * (plan.layout.partition.size // outputs + WORKING_COPIES * runs * outputs)
    if lack_of_room(numbers * product.dtype.itemsize + sum(a.size * a.dtype.itemsize for a in function.arrays)):
        return None
    columns = _columns(product.matrix.of(function), plan)
    return FoundProductModel(
        # A branch for each set of leaves would hold another for each block of the matrix.
        layout=dataclasses.replace(layout, switches=False) if isinstance(layout, Leaves) else layout,
        plan=plan,
        columns=columns if outputs == 1 else PerOutput(columns=columns, outputs=outputs),
        results=product.results.of(function),
        factors=product.factors.of(function),
        rest=product.rest.of(function),
    )


def _is_spread(arrays: Parts) -> bool:
    """Over several devices, which a copy of the matrix in another order would not be."""
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return in_shard_map() or any(mesh.size > 1 for mesh in meshes)


@functools.lru_cache(maxsize=256)
def _plan(program: Program, arrays: int, partition: Partition) -> Plan | None:
    product = find_product(program, arrays, len(partition.shapes))
    if product is None or math.prod(product.sizes) < LEAST_SAVING + product.other_cost:
        return None
    height, width, outputs = product.sizes
    labels = product.labels(len(partition.shapes), partition.labels_on_host)
    if np.any(labels == MIXED):
        return None
    labels = np.where(labels == DATA, labels.max(axis=1, keepdims=True, initial=0), labels)
    blocks, rows = np.divmod(np.unique(labels.astype(np.int64) * width + np.arange(width)[:, None]), width)
    if len(rows) > (1 + MOST_REPEATS) * width:
        return None
    layout = Flat(Partition(((len(rows), outputs),), partition.count, [blocks[:, None].astype(np.int32)]))
    saved = (width - columns_read(row_layout(layout), height)) * height * outputs
    if saved < LEAST_SAVING + product.other_cost:
        return None
    own = None if len(rows) == width else labels[rows] == blocks[:, None]
    return Plan(product, None if np.array_equal(rows, np.arange(width)) else rows.astype(np.int32), own, layout)


@functools.partial(jax.jit, static_argnames="plan")
def _columns(data: Traced, plan: Plan) -> DenseColumns:
    return columns_in_order(plan.product.as_matrix(data()), plan.rows, row_layout(plan.layout), plan.product.dtype)
