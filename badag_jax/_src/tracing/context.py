"""Whether a call is made inside a JAX transformation."""

from typing import Any

import jax
import jax.extend.core

from badag_jax._src.tracing.fallback import or_else


def _trace_state() -> Any:
    # JAX 0.7 keeps this function in `jax.core`, later releases in `jax.extend.core`.
    return (getattr(jax.extend.core, "get_opaque_trace_state", None) or vars(jax.core)["get_opaque_trace_state"])()


@or_else(lambda: None)
def _eager_state() -> Any:
    with jax.ensure_compile_time_eval():
        return _trace_state()


_EAGER = _eager_state()


def _is_staging() -> bool:
    """It misses `vmap` and `grad`, which show only in the arrays that they have made."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


@or_else(_is_staging)
def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    return _is_staging() if _EAGER is None else bool(_trace_state() != _EAGER)


def holds_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
