"""JAX 0.7 keeps these in `jax.core`, and later releases in `jax.extend.core`."""

from typing import Any

import jax
import jax.extend.core

_core: Any = jax.extend.core if hasattr(jax.extend.core, "subjaxprs") else jax.core

get_opaque_trace_state = _core.get_opaque_trace_state
jaxprs_in_params = _core.jaxprs_in_params
subjaxprs = _core.subjaxprs
