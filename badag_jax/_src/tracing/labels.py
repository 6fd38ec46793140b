"""Which block each entry of an array depends on, found by pushing the variables' labels through a trace."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

DATA = -1
"""The label of an entry that depends on no block."""
MIXED = -2
"""That of one which may depend on several."""

_ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos cosh digamma div
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


def _slice(eqn: Any, labels: np.ndarray) -> np.ndarray:
    steps = eqn.params["strides"] or itertools.repeat(1)
    return labels[tuple(map(slice, eqn.params["start_indices"], eqn.params["limit_indices"], steps))]


def _broadcast(eqn: Any, labels: np.ndarray) -> np.ndarray:
    places = eqn.params["broadcast_dimensions"]
    added = set(range(len(eqn.params["shape"]))) - set(places)
    return np.broadcast_to(np.expand_dims(labels.transpose(np.argsort(places)), sorted(added)), eqn.params["shape"])


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, *labels: np.concatenate(labels, eqn.params["dimension"]),
    "reshape": lambda eqn, labels: labels.transpose(eqn.params["dimensions"] or range(labels.ndim)),
    "rev": lambda eqn, labels: np.flip(labels, eqn.params["dimensions"]),
    "slice": _slice,
    "split": lambda eqn, labels: np.split(labels, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]),
    "squeeze": lambda eqn, labels: labels,
    "stack": lambda eqn, *labels: np.stack(labels, eqn.params["axis"]),
    "transpose": lambda eqn, labels: labels.transpose(eqn.params["permutation"]),
    "unstack": lambda eqn, labels: list(np.moveaxis(labels, eqn.params["axis"], 0)),
}
"""Each gives the labels of its result, or a list for several, in the right order but in any shape."""


def labels_after(equations: Sequence[Any], given: dict[Any, Any], results: Sequence[Any]) -> list[np.ndarray]:
    """The labels of `results`, which broadcast to their shapes. Inputs that are not `given` are data."""
    known = dict(given)

    def read(atoms: Sequence[Any]) -> list[np.ndarray]:
        return [np.asarray(DATA if isinstance(atom, Literal) else known.get(atom, DATA)) for atom in atoms]

    for eqn in equations:
        known.update(zip(eqn.outvars, _through(eqn, read(eqn.invars)), strict=True))
    return read(results)


def _through(eqn: Any, labels: list[np.ndarray]) -> list[np.ndarray]:
    name = eqn.primitive.name
    present = set(np.unique(np.concatenate([[DATA], *labels], axis=None)).tolist()) - {DATA}
    if len(present) <= 1:
        return [np.asarray(max(present, default=DATA))] * len(eqn.outvars)
    if name in _ELEMENTWISE:
        return [functools.reduce(_joined, labels)]
    if name in _MOVES:
        moved = _MOVES[name](eqn, *(np.broadcast_to(a, b.aval.shape) for a, b in zip(labels, eqn.invars, strict=True)))
        pairs = zip(moved if eqn.primitive.multiple_results else [moved], eqn.outvars, strict=True)
        return [np.reshape(found, var.aval.shape) for found, var in pairs]
    if name in ("jit", "custom_jvp_call"):
        inner = eqn.params["jaxpr" if name == "jit" else "call_jaxpr"].jaxpr
        return labels_after(inner.eqns, dict(zip(inner.invars, labels, strict=True)), inner.outvars)
    return [np.asarray(MIXED)] * len(eqn.outvars)


def _joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a == DATA, b, np.where((b == DATA) | (a == b), a, MIXED))
