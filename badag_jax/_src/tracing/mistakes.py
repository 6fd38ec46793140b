"""Two signs that a function was written for plain Python, and cannot be traced."""

import collections
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from badag_jax._src.tracing.jax_core import jaxprs_in_params

_REMEDY = "pass its gradient as `bj.GradientOracle(grad_fn, host=True)`, which is called with NumPy arrays"
_SIGNS_OF_OUTSIDE_CODE = re.compile(r"tracer|traced|immutable|prngkey")
_steady: collections.OrderedDict[Hashable, None] = collections.OrderedDict()


def hint_at_the_host(error: Exception) -> str | None:
    """For an error that tracing has caused."""
    text = f"{error} {error.__cause__}".lower()
    if not _SIGNS_OF_OUTSIDE_CODE.search(text) or "host=true" in text:
        return None
    return f"`problem` is traced by JAX. If it is NumPy, SciPy or other outside code, {_REMEDY}."


def require_steady(argument: str, identity: Hashable, first: ClosedJaxpr, again: Callable[[], ClosedJaxpr]) -> None:
    """Unless this `identity` has passed before, trace `again` and compare the numbers that were read."""
    if identity in _steady:
        return
    try:
        numbers = [_numbers(closed.jaxpr) + list(closed.consts) for closed in (first, again())]
    except StopIteration as error:
        raise unsteady(argument) from error
    if len(numbers[0]) != len(numbers[1]) or not all(map(_same, *numbers)):
        raise unsteady(argument)
    _steady[identity] = None
    if len(_steady) > 1024:
        _steady.popitem(last=False)


def unsteady(argument: str) -> ValueError:
    ways_out = {
        "problem": f"Draw with `jax.random` from the `key` of a `bj.GradientOracle`, or {_REMEDY}.",
        "loss": "Draw with `jax.random` from its `key`, and take the rows from its `batch`.",
        "rule": "Draw with `jax.random` from its `key`, or index a JAX array with its `step`.",
    }
    return ValueError(
        f"`{argument}` computes something else each time that it is called, as when it draws with NumPy or reads an "
        "iterator. JAX traces it once, so the whole run would use that one result. "
        + ways_out.get(argument, "Take the draw or the item before the call.")
    )


def _numbers(jaxpr: Jaxpr) -> list[Any]:
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    found = [atom.val for atom in atoms if isinstance(atom, Literal)] + [[eqn.primitive.name for eqn in jaxpr.eqns]]
    for eqn in jaxpr.eqns:
        found += [eqn.params["start_indices"]] if eqn.primitive.name == "slice" else []
        found += [number for inner in jaxprs_in_params(eqn.params) for number in _numbers(inner)]
    return found


def _same(a: Any, b: Any) -> bool:
    if a is b or isinstance(a, jax.core.Tracer | jax.Ref) or isinstance(b, jax.core.Tracer):
        return True
    if isinstance(a, jax.Array) and not a.is_fully_addressable:
        return True
    if all(isinstance(c, jax.Array) and jax.dtypes.issubdtype(c.dtype, jax.dtypes.prng_key) for c in (a, b)):
        with jax.ensure_compile_time_eval():
            return _same(jax.random.key_data(a), jax.random.key_data(b))
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
