"""Arithmetic that neither overflows nor loses precision silently."""

import enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.utils.pytrees import Parts

T = TypeVar("T")

ROUNDING = 64
"""A change of at most this many units in the last place may be nothing but rounding error."""
FEW_LEAVES = 8
SHORT_VECTOR = 256


def wide(dtype: Any) -> np.dtype:
    """The dtype to compute in: at least float32, since a bfloat16 sum stops growing at 256."""
    dtype = np.dtype(dtype)
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def wide_real(*dtypes: Any) -> np.dtype:
    """The dtype of accumulators and norms for variables of these dtypes."""
    return np.result_type(np.float32, *(np.finfo(wide(dtype)).dtype for dtype in dtypes))


def default_float() -> np.dtype:
    """float64 if the user has switched x64 on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def like(scalar: Any, array: jax.Array) -> jax.Array:
    """A real `scalar` in the dtype of `array`, so that it does not promote it."""
    return lax.convert_element_type(scalar, wide_real(array.dtype)).astype(array.dtype)


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """A full-precision product. The defaults of TPUs and recent GPUs would spoil a cached residual."""
    dtype = np.promote_types(wide(a.dtype), wide(b.dtype))
    return jnp.matmul(a.astype(dtype), b.astype(dtype), precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def safe_sqrt(square: jax.Array) -> jax.Array:
    """The root of a sum of squares. Its derivative at zero is zero, as those of the squares are, and not NaN."""
    return jnp.sqrt(square)


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: Any, changes: Any) -> Any:
    root = safe_sqrt(*primals)
    return root, changes[0] * jnp.where(root == 0, 0, 0.5 / jnp.where(root == 0, 1, root))


@jax.custom_jvp
def nudged(number: jax.Array, towards: jax.Array) -> jax.Array:
    """`nextafter`. It only corrects rounding, so its derivative is 1."""
    return jnp.nextafter(number, towards)


nudged.defjvps(lambda change, *_: change, None)


def hypot(root: jax.Array, value: jax.Array) -> jax.Array:
    """√(root² + |value|²), also where the squares would overflow or vanish.

    Scaling by a power of two is exact. `jnp.hypot` rounds downwards on average, which adds up over many steps.
    """
    value = jnp.abs(value)
    top = np.finfo(root.dtype).maxexp
    large = 2.0 ** (top * 5 // 16)
    boost = 2.0 ** (top * 9 // 16)
    size = jnp.maximum(root, value)
    one = jnp.ones_like(size)
    scale = jnp.where(size > large, 1 / boost, jnp.where(size < 1 / large, boost, one))
    back = jnp.where(size > large, boost, jnp.where(size < 1 / large, 1 / boost, one))
    return safe_sqrt(jnp.square(root * scale) + jnp.square(value * scale)) * back


def move_mean(mean: jax.Array, error: jax.Array, value: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A running mean moved towards `value`, and its rounding error, by Kahan's compensated summation.

    Late in a run the increments are below the mean's last digit, and would otherwise be lost.
    """
    increment = like(weight, mean) * (value - mean - error) + error
    moved = mean + increment
    return moved, increment - (moved - mean)


def scaled_squares(parts: Parts) -> tuple[jax.Array, Parts]:
    """A scale s and the squares of |parts| / s, none of which overflows."""
    dtype = wide_real(*(part.dtype for part in parts))
    sizes = [jnp.abs(part).astype(dtype) for part in parts]
    largest = jnp.max(_gathered([jnp.max(size, initial=0) for size in sizes]))
    # The upper limit keeps 1 / scale a normal number: XLA flushes smaller ones to zero.
    scale = jnp.clip(lax.stop_gradient(largest), np.finfo(dtype).tiny, 1 / np.finfo(dtype).tiny)
    return scale, [jnp.square(size / scale) for size in sizes]


def _joined(parts: Parts) -> Parts:
    """Small parts as one vector, since each reduction is a kernel to compile."""
    if len({part.dtype for part in parts}) > 1 or sum(part.size for part in parts) > 2**14:
        return parts
    return [jnp.concatenate([part.ravel() for part in parts])]


def _gathered(numbers: Parts) -> jax.Array:
    """A number from each leaf, as one vector to reduce.

    Without the barrier XLA rewrites the reduction as a chain of scalar operations, and copies that chain into the
    kernel of every leaf that reads the result. The program then grows with a power of the number of leaves.
    """
    return jnp.stack(numbers) if len(numbers) <= FEW_LEAVES else lax.optimization_barrier(jnp.stack(numbers))


def sum_all(parts: Parts) -> jax.Array:
    """The sum of all entries of all parts."""
    return jnp.sum(_gathered([jnp.sum(part) for part in parts]))


def norm(parts: Parts) -> jax.Array:
    """The Euclidean norm over all entries of all parts."""
    scale, squares = scaled_squares(_joined(parts))
    return scale * safe_sqrt(sum_all(squares))


def all_finite(tree: Any) -> jax.Array:
    """An infinity less itself is NaN. A CPU sums such differences faster than it reduces booleans."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.all(_gathered([jnp.sum(leaf - leaf) == 0 for leaf in _joined(leaves)])) if leaves else jnp.array(True)


def inner_products(*pairs: tuple[Parts, Parts]) -> list[jax.Array]:
    """The real inner product of each pair, over all entries of all parts. One reduction serves them all."""
    dtype = wide_real(*(part.dtype for pair in pairs for part in pair[0]))
    rows = [[jnp.real(jnp.conj(p) * q).astype(dtype).ravel() for p, q in zip(*pair, strict=True)] for pair in pairs]
    return list(jnp.unstack(jnp.sum(jnp.stack([jnp.concatenate(row) for row in rows]), axis=1)))


def sums_and_maxima(summed: Parts, maximised: Parts) -> Parts:
    """The sum of each of the first vectors, and then the maximum of each of the others, none of which is negative.

    Short vectors share one reduction, since each is a kernel to compile and to launch. A CPU does not vectorise that.
    """
    return (_reduce_together if len(summed[0]) <= SHORT_VECTOR else _reduce_each)(summed, maximised)


def _reduce_each(summed: Parts, maximised: Parts) -> Parts:
    return [*map(jnp.sum, summed), *map(jnp.max, maximised)]


@jax.custom_jvp
def _reduce_together(summed: Parts, maximised: Parts) -> Parts:
    vectors = summed + maximised
    operations = [lax.add] * len(summed) + [lax.max] * len(maximised)

    def combine(first: Parts, second: Parts) -> Parts:
        return [operation(a, b) for operation, a, b in zip(operations, first, second, strict=True)]

    return lax.reduce(vectors, [np.zeros((), vector.dtype) for vector in vectors], combine, (0,))


# JAX's own rule for `lax.reduce` fails unless every operand has a tangent.
_reduce_together.defjvp(lambda vectors, changes: jax.jvp(_reduce_each, vectors, changes))


def dots(*pairs: tuple[jax.Array, jax.Array]) -> list[jax.Array]:
    """The inner product of each pair of real vectors."""
    return sums_and_maxima([a * b for a, b in pairs], [])


def entry(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """`array[index]` for an index that is not negative. Indexing would add kernels to handle one that is."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def lookup(table: np.ndarray, index: Any) -> jax.Array:
    """An entry of a constant table of ints."""
    return entry(jnp.asarray(table, np.int32), index)


def with_entry(array: jax.Array, index: Any, new: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def widened(parts: Parts, x: Parts | None = None) -> Parts:
    """`parts` in the dtypes that steps on `x`, or on themselves, are computed in."""
    return [part.astype(wide(a.dtype)) for part, a in zip(parts, x or parts, strict=True)]


def with_rounding(value: Any) -> Any:
    """The most that a value of f may come out as, when it is computed again at a point that is no worse."""
    return value + 1e-4 * abs(value) + ROUNDING * np.finfo(value.dtype).eps


def coarsest_eps(x: Parts) -> float:
    return max(float(jnp.finfo(a.dtype).eps) for a in x)


def finest_eps(x: Parts) -> float:
    return min(float(jnp.finfo(a.dtype).eps) for a in x)


def pick(flag: Any, chosen: T, other: T) -> T:
    """`where` over two pytrees. Unlike a `cond`, it fuses with the arithmetic around it."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, _plain(a), _plain(b)), chosen, other)


def by_phase(phase: jax.Array, outcomes: dict[Any, T], otherwise: T) -> T:
    """The outcome for the phase that a method is in. All are computed, so no device has to branch."""
    for name, outcome in outcomes.items():
        otherwise = pick(phase == int(name), outcome, otherwise)
    return otherwise


def _plain(number: Any) -> Any:
    """JAX gives a member of an `IntEnum` a dtype of its own, which would promote the other side."""
    return int(number) if isinstance(number, enum.IntEnum) else number
