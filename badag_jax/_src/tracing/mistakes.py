"""Two signs that a function was written for NumPy, and belongs on the host."""

import collections
import contextlib
import re
import types
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from badag_jax._src.tracing.fallback import or_else
from badag_jax._src.tracing.program import inner_jaxprs
from badag_jax._src.tracing.sources import names_in, objects_behind

_REMEDY = "pass its gradient as `bj.GradientOracle(grad_fn, host=True)`, which is called with NumPy arrays"
_SIGNS_OF_OUTSIDE_CODE = re.compile(r"tracer|traced|immutable|prngkey")
_verdicts: collections.OrderedDict[Hashable, bool] = collections.OrderedDict()


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Adds the remedy to an error that tracing caused, and keeps its type."""
    try:
        yield
    except Exception as error:
        text = f"{error} {error.__cause__}".lower()
        if _SIGNS_OF_OUTSIDE_CODE.search(text) and "host=true" not in text:
            hint = f"`problem` is traced by JAX. If it is NumPy, SciPy or other outside code, {_REMEDY}."
            if len(error.args) == 1 and str(error) == error.args[0]:
                error.args = (f"{error.args[0]}\n{hint}",)
            else:
                error.add_note(hint)
        raise


def warn_if_unsteady(identity: Hashable, owner: Any, first: ClosedJaxpr, again: Callable[[], ClosedJaxpr]) -> None:
    """The first time that this `identity` is seen, trace `again` and compare the numbers that were read.

    A second trace repeats the code's side effects, so it is made only if `owner` leads to a source of randomness.
    """
    if identity not in _verdicts:
        _verdicts[identity] = _is_unsteady(owner, first, again)
        if len(_verdicts) > 1024:
            _verdicts.popitem(last=False)
    if _verdicts[identity]:
        warnings.warn(
            "`problem` computes something else each time that it is traced, as when it draws with NumPy. It is traced "
            "once, so the whole run would fit that one draw. Draw with `jax.random` from the `key` of a "
            f"`bj.GradientOracle`, or {_REMEDY}.",
            stacklevel=2,
        )


@or_else(lambda *_: False)
def _is_unsteady(owner: Any, first: ClosedJaxpr, again: Callable[[], ClosedJaxpr]) -> bool:
    """It also fails for code that can be run only once, as when it has used up an iterator."""
    if not can_draw_outside_jax(owner):
        return False
    numbers = [_numbers(closed.jaxpr) + list(closed.consts) for closed in (first, again())]
    return len(numbers[0]) != len(numbers[1]) or not all(map(_same, *numbers))


@or_else(lambda _: False)
def can_draw_outside_jax(owner: Any) -> bool:
    return any(map(_can_draw, objects_behind(owner)))


def _can_draw(node: Any) -> bool:
    """Whether it belongs to NumPy's or Python's `random`, or is code that may sample by SciPy or pandas."""
    if isinstance(node, types.FunctionType) and not {"rvs", "sample"}.isdisjoint(names_in(node)):
        return True
    owner = node if isinstance(node, type) or type(node).__name__ == "cython_function_or_method" else type(node)
    module = node.__name__ if isinstance(node, types.ModuleType) else str(getattr(owner, "__module__", ""))
    return f"{module}.".startswith(("numpy.random.", "random."))


def _numbers(jaxpr: Jaxpr) -> list[Any]:
    found = [atom.val for eqn in jaxpr.eqns for atom in eqn.invars if isinstance(atom, Literal)]
    for eqn in jaxpr.eqns:
        found += [eqn.params["start_indices"]] if eqn.primitive.name == "slice" else []
        found += [number for inner in inner_jaxprs(list(eqn.params.values())) for number in _numbers(inner)]
    return found


def _same(a: Any, b: Any) -> bool:
    if a is b or isinstance(a, jax.core.Tracer | jax.Ref) or isinstance(b, jax.core.Tracer):
        return True
    if isinstance(a, jax.Array) and (not a.is_fully_addressable or jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended)):
        return True
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
