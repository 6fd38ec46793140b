"""What stands in for the user's code in a solution that was loaded without it. It can be read, but not continued."""

import dataclasses
from typing import Any, NoReturn

import jax

from badag_jax._src.blocks.rules import BlockRule
from badag_jax._src.state import State
from badag_jax._src.storage.trees import ByPath
from badag_jax._src.utils.pytrees import Parts, Record


def refuse(*_: Any) -> NoReturn:
    raise ValueError(
        "`state` was loaded without the code that it was made with, so it cannot go on. Load it again with "
        "`like=bj.sweep(..., max_steps=0)`, or the same with `solve`, and the arguments of the call that made it."
    )


class Absent(Record):
    """A function of an optimiser, a schedule or a penalty."""

    numbers: Parts
    """Those that the file holds of it."""

    __call__ = refuse


@dataclasses.dataclass(frozen=True, kw_only=True)
class AbsentRule(BlockRule):
    needs_norms: bool
    has_memory: bool

    __reduce__ = object.__reduce__  # type: ignore[assignment]

    def choose(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse()

    @property
    def greedy(self) -> bool:
        return self.needs_norms

    @property
    def remembers(self) -> bool:
        return self.has_memory


def lacks_code(state: State) -> bool:
    nodes = jax.tree.leaves(state.settings, lambda node: isinstance(node, Absent))
    return any(isinstance(node, Absent | AbsentRule | ByPath) for node in (state.x, state.settings.rule, *nodes))
