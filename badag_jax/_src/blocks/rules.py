"""Which block comes next."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.randomness import Stream, child_and_words, stream

T = TypeVar("T")


class Schedule(NamedTuple):
    """The blocks of the current cycle and the position in it. Nothing here can overflow."""

    key: jax.Array
    cursor: jax.Array
    order: jax.Array


@dataclasses.dataclass(frozen=True)
class BlockRule:
    """A rule either draws each cycle's blocks in advance, or picks from the blocks' gradient norms, or is cyclic.

    Drawing a whole cycle at once spreads the cost of the random numbers over its steps.
    """

    name: str
    draw: Callable[[jax.Array], jax.Array] | None = None
    """From one random word per block to the blocks of a cycle."""
    pick: Callable[[jax.Array], jax.Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return find_rule, (self.name,)

    @property
    def greedy(self) -> bool:
        """Whether each step needs the full gradient."""
        return self.pick is not None

    @property
    def is_cyclic(self) -> bool:
        """If not, two runs may be on different blocks at the same step."""
        return self.draw is None and self.pick is None

    @property
    def remembers(self) -> bool:
        """Whether it has a state, which `observed` changes after each step."""
        return False

    def start(self, key_data: jax.Array, count: int) -> Schedule:
        key, order = self._new_cycle(stream(key_data, Stream.BLOCKS), count)
        return Schedule(jnp.asarray(key), jnp.zeros((), np.int32), order)

    def at_step(self, schedule: Schedule, now: jax.Array) -> Schedule:
        """The place in the cycle from a counter that all runs share, so that a cyclic block is the same for all."""
        return schedule._replace(cursor=lax.rem(now, np.int32(len(schedule.order))))

    def block(self, schedule: Schedule, norms: jax.Array | None = None) -> jax.Array:
        """The block to update now. `norms` are the blocks' norms of g or v, for a greedy rule."""
        if self.pick is not None:
            assert norms is not None
            return self.pick(norms).astype(np.int32)
        return schedule.cursor if self.draw is None else schedule.order[schedule.cursor]

    def choose(self, schedule: Schedule, form: Form, norms: jax.Array | None = None) -> tuple[jax.Array, Schedule]:
        """That block, and the schedule after it."""
        key, cursor, order = schedule
        cursor = jnp.where(cursor + 1 == len(order), 0, cursor + 1)
        if self.draw is not None:
            key, order = form.either(cursor == 0, lambda: self._new_cycle(key, len(order)), lambda: (key, order))
        return self.block(schedule, norms), Schedule(key, cursor, order)

    def observed(self, schedule: Schedule, block: jax.Array, norm: jax.Array) -> Schedule:
        """After a step on `block`, whose gradient had this `norm`."""
        return schedule

    def checked(self, schedule: Schedule, result: T) -> T:
        """`result`, or an error or NaN if the rule has chosen a block that does not exist. Only a user's rule can."""
        return result

    def _new_cycle(self, key_data: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        if self.draw is None:
            return key_data, jnp.arange(count, dtype=np.int32)
        next_key, bits = child_and_words(key_data, count)
        return next_key, self.draw(bits).astype(np.int32)


RULES = {
    rule.name: rule
    for rule in (
        BlockRule("cyclic"),
        BlockRule("uniform", draw=lambda bits: bits % len(bits)),
        BlockRule("shuffled", draw=jnp.argsort),
        BlockRule("gauss_southwell", pick=jnp.argmax),
    )
}


def find_rule(name: Any) -> BlockRule:
    if not isinstance(name, str) or name not in RULES:
        raise ValueError(f"`rule` must be one of {', '.join(map(repr, RULES))} or `bj.Rule(choose)`, not {name!r}.")
    return RULES[name]
