"""JAX's debugging and strictness flags apply to the user's code, and not to the library's.

The library holds infinite bounds and NaN for "no value", recovers from trial steps that overflow, and moves arrays to
and from the host. None of that is the mistake that a user who sets these flags is looking for.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

_DEFAULTS: dict[Any, Any] = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.debug_key_reuse: False,
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_device: "allow",
    jax.transfer_guard_device_to_host: "allow",
}
_set_aside: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("set_aside", default=None)


@contextlib.contextmanager
def _switched(values: dict[Any, Any], set_aside: dict[Any, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for flag, value in values.items():
            stack.enter_context(flag(value))
        stack.callback(_set_aside.reset, _set_aside.set(set_aside))
        yield


@contextlib.contextmanager
def relaxed() -> Iterator[None]:
    """A context, or a decorator, in which the flags have their defaults."""
    changed = {flag: flag.value for flag, default in _DEFAULTS.items() if flag.value not in (default, None)}
    with _switched({flag: _DEFAULTS[flag] for flag in changed}, (_set_aside.get() or {}) | changed):
        yield


def users_flags() -> contextlib.AbstractContextManager[None]:
    """Within `relaxed`, a context in which the flags are as the user set them."""
    return _switched(_set_aside.get() or {}, {})


def exact_products(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """A context with exact matrix products, unless the user has set their precision.

    By default a TPU or a recent GPU rounds their factors to 7 or 10 bits, and no run can converge through that. It must
    also surround whatever differentiates f, since JAX traces the rules of derivatives only then.
    """
    precision = jax.default_matmul_precision
    return precision("highest") if wanted and precision.value is None else contextlib.nullcontext()


@contextlib.contextmanager
def users_objective() -> Iterator[None]:
    with users_flags(), exact_products():
        yield


def hunting_nans() -> bool:
    """Within `relaxed`, whether the user has asked for an error at the first NaN or infinity."""
    return bool({jax.debug_nans, jax.debug_infs} & set(_set_aside.get() or ()))
