"""The `penalty` argument, and the penalties of all leaves in a layout."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.blocks.partition import Tie
from badag_jax._src.blocks.views import LeafView, View, masked
from badag_jax._src.penalties.base import Sides, SmoothOffZero, Term, clip
from badag_jax._src.penalties.box import Box, descent, project
from badag_jax._src.penalties.custom import Custom
from badag_jax._src.tracing.traced import Tracing
from badag_jax._src.utils.numerics import like, norm, widened
from badag_jax._src.utils.pytrees import Parts, PyTree, spread_prefix

Terms = list[Term | None]
"""A penalty for each leaf."""


def _is_penalty(node: Any) -> bool:
    return not isinstance(node, type) and hasattr(node, "prox") and hasattr(node, "value")


def make_terms(penalty: Any, x: PyTree, box: Box | None) -> Terms | None:
    if penalty is None:
        return None
    terms: Terms = []
    trace = Tracing(penalty, x, "penalty")
    given = spread_prefix(penalty, x, "penalty", _is_penalty)
    for index, (entry, leaf) in enumerate(zip(given, jax.tree.leaves(x), strict=True)):
        if entry is None or leaf.size == 0:
            terms.append(None)
            continue
        if not _is_penalty(entry):
            raise TypeError(
                "`penalty` must be one of `badag_jax.penalties`, such as `L1(0.1)`, or an object with the methods "
                f"`value` and `prox`, not {entry!r}."
            )
        if jnp.iscomplexobj(leaf):
            raise TypeError("`penalty` cannot be used with complex variables.")
        term = entry if isinstance(entry, Term) and _is_ours(entry) else Custom(entry, leaf, trace)
        term._check(leaf.shape)
        sides = () if box is None else (box.lo[index], box.hi[index])
        if any(inputs.is_traced(side) or np.isfinite(side).any() for side in sides) and not term._allows(*sides):
            raise ValueError(
                f"`penalty` {type(entry).__name__} and these `bounds` have no joint prox. L1, ElasticNet and MCP take "
                "any bounds, and GroupL1 bounds of 0. A penalty of your own can keep the bounds in its `prox`."
            )
        terms.append(term)
    return terms if any(terms) else None


def _is_ours(term: Term) -> bool:
    """A user's subclass may have changed `prox`, and then nothing else that we know of it holds."""
    return type(term).__module__.startswith("badag_jax.")


def ties_of(terms: Terms | None, x: PyTree) -> list[Tie]:
    """A user's penalty gets whole leaves by default. Whether it may be cut is the user's to say."""
    pairs = enumerate(zip(terms or (), jax.tree.leaves(x), strict=False))
    return [
        Tie(index, axes, None if isinstance(term, Custom) else f"a group of the `penalty` {type(term).__name__}")
        for index, (term, leaf) in pairs
        if term is not None and (axes := term._tied_axes(leaf.ndim))
    ]


def sides_of(box: Box | None, x: Parts) -> list[Sides]:
    if box is None:
        return [None] * len(x)
    return [(lo.astype(a.dtype), hi.astype(a.dtype)) for a, lo, hi in zip(x, *box, strict=True)]


def prox_within(term: Term | None, x: jax.Array, step: Any, sides: Sides) -> jax.Array:
    """The joint prox of one leaf's penalty, if it has one, and its bounds."""
    return clip(x, sides) if term is None else term._prox_within(x, step, sides)


class Penalties(NamedTuple):
    """Arrays here, `box` included, are in the form of `layout`."""

    terms: Terms
    layout: Layout
    box: Box | None

    def _leaves(self, x: Parts) -> tuple[Parts, list[Sides]]:
        leaves = widened(self.layout.unpack(x))
        return leaves, sides_of(None if self.box is None else Box(*map(self.layout.unpack, self.box)), leaves)

    def value(self, x: Parts) -> Any:
        return sum(term.value(leaf) for term, leaf in zip(self.terms, self.layout.unpack(x), strict=True) if term)

    def descent(self, x: Parts, grad: Parts, step: Any, scale: Any) -> Parts:
        """(prox(x - tg) - x) / t, which generalises the paper's v.

        Where that is computed as written, a short step is lost beside x. Given ‖g‖ as `scale`, it is as long as x.
        """
        parts = []
        for term, g, leaf, sides in zip(self.terms, self.layout.unpack(grad), *self._leaves(x), strict=True):
            if term is None:
                parts += descent([leaf], [g], None if sides is None else Box([sides[0]], [sides[1]]), step)
                continue
            exact = scale is None or isinstance(term, SmoothOffZero)
            own = step if exact else jnp.clip(norm([leaf]) / scale, step, np.finfo(leaf.dtype).max / 4)
            parts.append(term._descent(leaf, g, sides, like(own, leaf)))
        return self.layout.pack(parts)

    def project(self, x: Parts) -> Parts:
        """The nearest point at which the penalties are finite: the limit of the prox for short steps."""
        if all(term is None or term._separable for term in self.terms):
            return project(x, self.box)
        parts = []
        for term, leaf, sides in zip(self.terms, *self._leaves(x), strict=True):
            short = np.finfo(leaf.dtype).tiny ** 0.5
            parts.append(
                clip(leaf, sides) if term is None or term._separable else term._prox_within(leaf, short, sides)
            )
        return [new.astype(old.dtype) for new, old in zip(self.layout.pack(parts), x, strict=True)]

    def of_block(self, view: View, x: Parts, own: Parts, sides: Box | None) -> "BlockPenalty":
        """`own` and `sides` are what `view` takes from x and from the box."""
        if isinstance(view, LeafView):
            terms: Any = self.terms
            return BlockPenalty(Penalties(view.take(terms), self.layout, sides), view.alone(), own)  # type: ignore[arg-type]
        return BlockPenalty(self, view, x)

    def make_feasible(self, z: Parts, ahead: Parts) -> Parts:
        """A point extrapolated from z, made feasible and with the zeros that the penalties gave z."""
        penalised = self.layout.pack([np.bool_(term is not None) for term in self.terms])  # type: ignore[misc]
        return self.project([jnp.where(p & (a == 0), 0, b) for p, a, b in zip(penalised, z, ahead, strict=True)])


class BlockPenalty(NamedTuple):
    """The penalties as one block sees them. Its arrays are in the form of `view`."""

    whole: Penalties
    view: View
    everything: Parts

    def _embed(self, parts: Parts, outside: Any = None) -> Parts:
        """The block's `parts` within all the variables, or within a constant."""
        rest = [a if outside is None else jnp.full_like(a, outside) for a in widened(self.everything)]
        return self.view.put(rest, masked(self.view, parts, self.view.take(rest)))

    def steps(self, wanted: Parts) -> Parts:
        """The steps that `step` can take in place of `wanted`: the shortest in each leaf, where one must do for all."""
        if not any(term and term._one_step for term in self.whole.terms):
            return wanted
        layout = self.whole.layout
        pairs = zip(self.whole.terms, layout.unpack(self._embed(wanted, np.inf)), strict=True)
        common = [
            jnp.broadcast_to(jnp.min(steps), steps.shape) if term and term._one_step else steps for term, steps in pairs
        ]
        return masked(self.view, self.view.take(layout.pack(common)), wanted)

    def step(self, x: Parts, grad: Parts, steps: Parts) -> Parts:
        """prox(x - steps · grad), within the bounds."""
        terms, layout, box = self.whole
        view = self.view
        if isinstance(view, LeafView) or _alike_everywhere(terms):
            sides = sides_of(None if box is None else Box(*map(view.take, box)), x)
            return _step_leaves(terms, x, grad, masked(view, steps, 0), sides)
        leaves, sides = self.whole._leaves(self._embed(x))
        grad, steps = (layout.unpack(self._embed(parts, 0)) for parts in (grad, steps))
        return view.take(layout.pack(_step_leaves(terms, leaves, grad, steps, sides)))

    def make_feasible(self, z: Parts, ahead: Parts) -> Parts:
        if _alike_everywhere(self.whole.terms):
            return [jnp.where(a == 0, 0, b) for a, b in zip(z, ahead, strict=True)]
        return self.view.take(self.whole.make_feasible(self._embed(z), self._embed(ahead)))

    def gradient_map(self, x: Parts, grad: Parts, steps: Parts) -> Parts:
        """(x - prox(x - steps · grad)) / steps: what is left of the gradient once the penalty has had its say."""
        steps = self.steps(steps)
        pairs = zip(x, self.step(x, grad, steps), steps, strict=True)
        return masked(self.view, [jnp.where(t > 0, (a - z) / jnp.where(t > 0, t, 1), 0) for a, z, t in pairs], 0)


def _alike_everywhere(terms: Terms) -> bool:
    """Whether any slice of the variables can be treated on its own, without knowing where it lies."""
    term = terms[0]
    return len(terms) == 1 and term is not None and term._separable and not any(map(np.ndim, jax.tree.leaves(term)))


def _step_leaves(terms: Terms, x: Parts, grad: Parts, steps: Parts, sides: list[Sides]) -> Parts:
    stepped = []
    for term, a, g, step, side in zip(terms, x, grad, steps, sides, strict=True):
        if term is not None and term._one_step:
            step = jnp.maximum(jnp.max(step), np.finfo(step.dtype).tiny ** 0.5)
        stepped.append(prox_within(term, a - step * g, step, side))
    return stepped


def penalties_in(layout: Layout, terms: Terms | None, box: Box | None) -> Penalties | None:
    return None if terms is None else Penalties(terms, layout, box)


def proximal_descent(
    x: Parts, grad: Parts, box: Box | None, penalties: Penalties | None, step: Any = 1, scale: Any = None
) -> Parts:
    return descent(x, grad, box, step) if penalties is None else penalties.descent(x, grad, step, scale)
