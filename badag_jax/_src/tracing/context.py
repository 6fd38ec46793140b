"""Whether a call is made inside a JAX transformation."""

from typing import Any

import jax

from badag_jax._src.tracing.jax_core import get_opaque_trace_state

with jax.ensure_compile_time_eval():
    _EAGER = get_opaque_trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    return bool(get_opaque_trace_state() != _EAGER)


def holds_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
