"""The one case in which XLA is told not to optimise: a single, small run of `LBFGS` on a CPU.

It is over in milliseconds, but the method has some 270 kernels, which XLA's defaults take three times as long to
compile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from badag_jax._src.methods.base import Method
from badag_jax._src.methods.lbfgs.method import LBFGS
from badag_jax._src.problems.model import Model
from badag_jax._src.tracing.traced import Traced

MOST_VARIABLES = 1000
SMALL = 250_000
"""A step is small if it reads fewer numbers. Unoptimised code reads them half as fast, which beyond this shows."""

FAST_COMPILE_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


def is_small(model: Model, method: Method) -> bool:
    if not isinstance(method, LBFGS) or model.layout.partition.size > MOST_VARIABLES:
        return False
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Traced))
    users_code = sum(node.program.cost for node in nodes if isinstance(node, Traced))
    return model.layout.form.branches and max(model.step_cost(), users_code) < SMALL


@functools.cache
def accepted_options() -> dict[str, Any]:
    """XLA's options come and go between its releases, and one that it does not know fails the compilation."""

    def is_accepted(name: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: FAST_COMPILE_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in FAST_COMPILE_OPTIONS.items() if is_accepted(name)}


def jit(function: Callable[..., Any], fast_compile: bool, donated: tuple[int, ...] = ()) -> Callable[..., Any]:
    return jax.jit(function, donate_argnums=donated, compiler_options=accepted_options() if fast_compile else None)
