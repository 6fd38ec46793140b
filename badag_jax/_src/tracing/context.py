"""Whether a call is made inside a JAX transformation."""

import jax
import jax.extend.core

# JAX 0.7 keeps this function in `jax.core`, later releases in `jax.extend.core`.
_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or vars(jax.core)["get_opaque_trace_state"]
with jax.ensure_compile_time_eval():
    _EAGER = _trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    return bool(_trace_state() != _EAGER)
