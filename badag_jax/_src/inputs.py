"""The one place where users' arrays, scalars and keys are converted and checked.

Concrete input stays in NumPy: an eager `jax.numpy` call costs tens of microseconds and a compilation per shape.
"""

import numbers
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.sharding.explicit import automatic
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import PyTree, spread_prefix

MAX_STEPS = 2**31 - 2
"""Steps are counted in int32."""

HOW_TO_FILTER = (
    "Pass only the trainable arrays: `eqx.filter(model, eqx.is_inexact_array)` in Equinox, "
    "`nnx.state(model, nnx.Param)` in Flax NNX, `variables['params']` in Flax linen."
)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def is_key(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jax.dtypes.prng_key))


def is_scipy_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(value))


def holds(test: Callable[[Any, Any], Any], array: Any) -> bool:
    """Whether `test(xp, array)` is true everywhere. A traced array passes, and a sharded one is not gathered."""
    if is_traced(array):
        return True
    if isinstance(array, jax.Array) and len(array.sharding.device_set) > 1:
        with jax.ensure_compile_time_eval():
            return bool(jnp.all(test(jnp, array)))
    return bool(np.all(test(np, np.asarray(array))))


def as_numbers(value: Any, name: str) -> Any:
    """`value` as a native NumPy or JAX array of numbers. Masked and missing entries become NaN."""
    if isinstance(value, jax.Array):
        return automatic(value)
    if is_scipy_sparse(value):
        raise TypeError(f"`{name}` must be dense here, not a sparse matrix: pass `{name}.toarray()`.")
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = value.to_numpy(dtype=float, na_value=np.nan) if hasattr(value, "to_numpy") else array.astype(float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc" and not is_inexact(array):
        raise TypeError(f"`{name}` must hold numbers, not {type(value).__name__} of dtype {array.dtype}.")
    if array.dtype == np.longdouble:
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_array(value: Any, name: str) -> Any:
    """`as_numbers`, in the dtype that JAX will give it. JAX itself would let a large integer wrap round."""
    given = as_numbers(value, name)
    if isinstance(given, jax.Array):
        return given
    array = given.astype(jax.dtypes.canonicalize_dtype(given.dtype), copy=False)
    if array is not given and given.dtype.kind in "iu" and not np.array_equal(array, given):
        raise ValueError(
            f"`{name}` has integers that do not fit in {array.dtype}. Convert them to floats in a larger unit, or "
            "enable `jax_enable_x64`."
        )
    return array


def as_floats(value: Any, name: str, *, allow_nan: bool = False, allow_complex: bool = False) -> Any:
    """`value` as a finite floating-point array, in the dtype that JAX will give it."""
    given = as_numbers(value, name)
    if jnp.issubdtype(given.dtype, jnp.complexfloating) and not allow_complex:
        raise TypeError(f"`{name}` must be real, not {given.dtype}.")
    dtype = jax.dtypes.canonicalize_dtype(given.dtype) if is_inexact(given) else default_float()
    with np.errstate(over="ignore"):
        array = given if given.dtype == dtype else given.astype(dtype)
    if not holds(lambda xp, a: ~xp.isinf(a) if allow_nan else xp.isfinite(a), array):
        if holds(lambda xp, a: ~xp.isinf(a) if allow_nan else xp.isfinite(a), given):
            raise ValueError(f"`{name}` has entries too large for {dtype}: rescale it or enable `jax_enable_x64`.")
        raise ValueError(f"`{name}` contains {'' if allow_nan else 'NaN or '}infinity.")
    return array


def as_matrix(value: Any, name: str, *, allow_nan: bool = False) -> Any:
    array = as_floats(value, name, allow_nan=allow_nan)
    check_matrix_shape(array.shape, name)
    return array


def check_matrix_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"`{name}` must be a matrix with at least one row and one column, not of shape {shape}.")


def one_per_row(array: Any, name: str, rows: int) -> Any:
    """A vector or a column with `rows` entries, as a vector."""
    if array.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"`{name}` must have one entry per row of the matrix ({rows}), not shape {array.shape}.")
    return array.reshape(rows)


def as_weights(value: Any, name: str) -> Any:
    weights = as_floats(value, name)
    if not holds(lambda xp, a: a >= 0, weights):
        raise ValueError(f"`{name}` must not be negative.")
    if not holds(lambda xp, a: xp.any(a > 0), weights):
        raise ValueError(f"`{name}` is zero everywhere: at least one weight must be positive.")
    return weights


def is_number_list(node: Any) -> bool:
    """Whether `node` is a (nested) list of numbers, which users mean as one array and not as a pytree."""
    return (
        type(node) is list
        and len(node) > 0
        and (all(isinstance(entry, numbers.Number | np.bool_) for entry in node) or _equal_rows(node))
    )


def _equal_rows(rows: list[Any]) -> bool:
    return all(map(is_number_list, rows)) and len({np.shape(row) for row in rows}) == 1


def lists_to_arrays(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: np.asarray(node) if type(node) is list else node, tree, is_leaf=is_number_list)


def per_leaf(prefix: PyTree, x: PyTree, name: str) -> list[Any]:
    """`spread_prefix` for an argument. A list of numbers is a prefix of a list of leaves, but else one array."""
    try:
        return spread_prefix(prefix, x, name)
    except ValueError:
        return spread_prefix(lists_to_arrays(prefix), x, name)


def as_variables(tree: PyTree, name: str) -> PyTree:
    """A starting point as a pytree of finite floating-point arrays."""
    paths, treedef = jax.tree.flatten_with_path(lists_to_arrays(tree))
    has_floats = any(isinstance(leaf, jax.Array) and is_inexact(leaf) for _, leaf in paths)
    leaves = []
    constants = {name + jax.tree_util.keystr(path) for path in _likely_constants(tree, paths)}
    for path, leaf in paths:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, jax.Array):
            # Beside a model's weights, a JAX integer is a counter or a mask and must not be optimised.
            trainable = is_inexact(leaf) or not (has_floats or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))
        else:
            trainable = isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__")
        if not trainable:
            raise not_trainable(leaf, where)
        if where in constants:
            raise TypeError(
                f"`{where}` is the Python {type(leaf).__name__} {leaf} beside arrays, where it is usually a setting. "
                f"To optimise it, write `jnp.array({float(leaf)})`. If not: {HOW_TO_FILTER}"
            )
        leaves.append(as_floats(leaf, where, allow_complex=True))
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"`{name}` has no coordinates to optimise.")
    return treedef.unflatten(leaves)


def _likely_constants(tree: PyTree, paths: list[Any]) -> list[Any]:
    """The paths of Python numbers that look like a model's settings and not like its starting values."""
    plain = [(path, leaf) for path, leaf in paths if type(leaf) in (int, bool, float)]
    if len(plain) in (0, len(paths)):
        return []
    has_floats = any(isinstance(leaf, jax.Array | np.ndarray) and is_inexact(leaf) for _, leaf in paths)
    module = getattr(sys.modules.get("equinox"), "Module", ())
    modules = [
        path
        for path, node in jax.tree.leaves_with_path(tree, lambda a: isinstance(a, module))
        if isinstance(node, module)
    ]
    return [
        path
        for path, leaf in plain
        if any(path[: len(prefix)] == prefix for prefix in modules)
        or (type(leaf) is not float and (has_floats or isinstance(path[-1], jax.tree_util.GetAttrKey)))
    ]


def refuse_statistics(x0: PyTree) -> None:
    """The running statistics of batch normalisation have no gradient, so they would stay as they are."""
    kind = getattr(sys.modules.get("flax.nnx"), "BatchStat", ())
    for path, node in jax.tree.leaves_with_path(x0, lambda node: isinstance(node, kind)):
        if isinstance(node, kind) or any(getattr(entry, "key", None) == "batch_stats" for entry in path):
            raise TypeError(
                f"`x0{jax.tree_util.keystr(path)}` holds the statistics of batch normalisation, which no gradient "
                f"updates. {HOW_TO_FILTER}"
            )


def not_trainable(leaf: Any, where: str) -> TypeError:
    kind = getattr(leaf, "dtype", type(leaf).__name__)
    return TypeError(f"`{where}` is not a floating-point array but {kind}. {HOW_TO_FILTER}")


def as_scalar(value: Any, name: str, *, positive: bool = False, below: float = np.inf) -> Any:
    """A finite number that is at least 0 (above 0 if `positive`) and below `below`. It may be traced."""
    if isinstance(value, bool | str) or callable(value) or value is None or np.ndim(value) != 0:
        raise TypeError(f"`{name}` must be a single number, not {value!r}.")
    # `optax.inject_hyperparams` gives each number the dtype of the parameters, which may be complex.
    if is_traced(value):
        return jax.lax.convert_element_type(value.real, default_float())
    given = np.asarray(as_numbers(value, name))
    if given.imag != 0:
        raise TypeError(f"`{name}` must be real, not {value}.")
    # float64 until `jit` receives it, since x64 may be switched on after this call.
    number = np.float64(given.real)
    if not (0 <= number < below) or (positive and number == 0):
        wanted = ("positive" if positive else "at least 0") + (
            " and finite" if below == np.inf else f" and below {below}"
        )
        raise ValueError(f"`{name}` must be {wanted}, not {value}.")
    return number


def as_count(value: Any, name: str, *, least: int) -> Any:
    """A whole number as int32. It may be traced, or written as a float such as 1e4."""
    if is_traced(value) and value.shape == () and jnp.issubdtype(value.dtype, jnp.integer):
        return jnp.clip(value, least, min(MAX_STEPS, jnp.iinfo(value.dtype).max)).astype(np.int32)
    if is_traced(value) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    number = np.asarray(value).item()
    if not least <= number <= MAX_STEPS or number != int(number):
        raise ValueError(f"`{name}` must be a whole number from {least} to {MAX_STEPS:,}, not {value}.")
    return np.int32(number)


def as_key_data(key: Any, name: str = "key") -> Any:
    """An int, a typed key or a legacy key, as the two words of a Threefry key."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            data = jax.random.key_data(key)
            return data if data.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            data = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
            # The high word of a negative int is all ones, whatever dtype holds it.
            return data | (key < 0) * np.array([0xFFFFFFFF, 0], np.uint32) if key.dtype.itemsize < 8 else data
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
        if key.shape == (4,) and key.dtype == np.uint32:
            return as_key_data(jax.random.wrap_key_data(jnp.asarray(key), impl="rbg"), name)
    raise TypeError(f"`{name}` must be an int or one JAX random key, not {key!r}.")


def to_device(array: Any) -> jax.Array:
    """A JAX array that does not change when the user later writes to `array`."""
    if isinstance(array, jax.Array):
        return array
    # On CPU, `device_put` may keep using the NumPy buffer, or copy it only later. It takes over an aligned one.
    raw = np.empty(array.nbytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    private = raw[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    private[...] = array
    return jax.device_put(private)


def as_value(value: Any, name: str) -> jax.Array:
    """What a user's objective returned."""
    if not isinstance(value, jax.Array | float | int) or jnp.shape(value) != () or jnp.iscomplexobj(value):
        found = f"{value.dtype} of shape {value.shape}" if isinstance(value, jax.Array) else type(value).__name__
        several = isinstance(value, tuple | list | dict)
        hint = " If it also returns auxiliary outputs, wrap it: `lambda *args: fun(*args)[0]`." if several else ""
        raise TypeError(f"`{name}` must return one real number, not {found}.{hint}")
    return jnp.asarray(value)


def as_next_state(state: PyTree, before: PyTree, name: str, what: str) -> list[jax.Array]:
    """The leaves of a state that the user's function `name` has returned, for a loop to carry in place of `before`."""
    old = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(before)}
    new = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
    if list(new) != list(old):
        raise TypeError(
            f"`{name}` must return a state with the structure of {what}, {jax.tree.structure(before)}, not "
            f"{jax.tree.structure(state)}."
        )
    leaves = []
    for path, was in old.items():
        leaf = jnp.asarray(as_array(new[path], name))
        loses_digits = is_inexact(leaf) and not is_inexact(was)
        if leaf.shape != was.shape or is_key(leaf) != is_key(was) or loses_digits:
            raise TypeError(
                f"`{name}` must keep the shapes and dtypes of {what}, but state{path} went from {was.dtype} of shape "
                f"{was.shape} to {leaf.dtype} of shape {leaf.shape}."
            )
        leaves.append(leaf if is_key(leaf) else leaf.astype(was.dtype))
    return leaves


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def check_broadcast(shape: tuple[int, ...], target: tuple[int, ...], what: str, onto: str = "a leaf") -> None:
    trailing = zip(shape[::-1], target[::-1], strict=False)
    if len(shape) > len(target) or any(size not in (1, wanted) for size, wanted in trailing):
        raise ValueError(f"{what} of shape {shape} do not broadcast to {onto} of shape {target}.")


def frozen(tree: PyTree) -> PyTree:
    """`stop_gradient`, at no cost for the leaves that cannot have a derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
