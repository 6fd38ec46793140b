"""One step in the form that suits the platform, which inside `jit` is not known until the program is lowered.

`lax.platform_dependent` would leave a conditional in an accelerator's program, and differentiate and batch both forms.
Here a derivative or a `vmap` takes the straight form, where branches would cost more than they save.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from badag_jax._src.jax_tools.forms import FORMS, Form

T = TypeVar("T")


def step_for_platform(step: Callable[[Form], T]) -> T:
    """`step(form)`. Call it inside `jit`."""
    (on_cpu, shapes), (default, _) = (
        jax.make_jaxpr(functools.partial(step, FORMS.get(platform, FORMS["default"])), return_shape=True)()
        for platform in ("cpu", "default")
    )
    results = _primitive().bind(*on_cpu.consts, *default.consts, jaxprs=(on_cpu.jaxpr, default.jaxpr))
    return jax.tree.structure(shapes).unflatten(results)


def _on_cpu(*operands: Any, jaxprs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxprs[0], operands[: len(jaxprs[0].constvars)])


def _straight(*operands: Any, jaxprs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxprs[1], operands[len(jaxprs[0].constvars) :])


def _derivative(operands: Any, changes: Any, jaxprs: Any) -> Any:
    moved = {index: change for index, change in enumerate(changes) if type(change) is not ad.Zero}

    def of_moved(free: dict[int, Any]) -> list[Any]:
        return _straight(*(free.get(index, operand) for index, operand in enumerate(operands)), jaxprs=jaxprs)

    return jax.jvp(of_moved, ({index: operands[index] for index in moved},), (moved,))


def _batched(operands: Any, axes: Any, jaxprs: Any) -> Any:
    results = jax.vmap(functools.partial(_straight, jaxprs=jaxprs), tuple(axes))(*operands)
    return results, [0] * len(results)


@functools.cache
def _primitive() -> Primitive:
    primitive = Primitive("step_for_platform")
    primitive.multiple_results = True
    primitive.def_impl(_straight)
    primitive.def_abstract_eval(lambda *_, jaxprs: [atom.aval for atom in jaxprs[1].outvars])
    mlir.register_lowering(primitive, mlir.lower_fun(_straight))
    mlir.register_lowering(primitive, mlir.lower_fun(_on_cpu), platform="cpu")
    ad.primitive_jvps[primitive] = _derivative
    batching.primitive_batchers[primitive] = _batched
    return primitive
