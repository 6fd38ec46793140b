"""What all methods have in common. `block.py` and `full_gradient.py` have the two kinds."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.penalties.box import Box
from badag_jax._src.status import Progress
from badag_jax._src.utils.pytrees import Node, Parts, PyTree

METHODS: dict[str, type["Method"]] = {}
"""By the name that a file holds: the library's own, and the latest definition of each subclass of the user's."""


class Memory(NamedTuple):
    """What a method remembers: arrays shaped like the variables, arrays with a row per block, and all else."""

    coordinates: dict[str, Any]
    blocks: dict[str, jax.Array]
    shared: Any = None

    def map_coordinates(self, change: Callable[[Any], Any]) -> "Memory":
        return self._replace(coordinates={name: change(parts) for name, parts in self.coordinates.items()})


class Options(NamedTuple):
    """The arguments of a call that not every method takes, and what the problem offers."""

    x: PyTree
    blocks: Any
    penalty: bool
    average: bool
    cheap_blocks: bool = False
    """Whether the problem is solved sooner by blocks, since their gradients cost less."""
    values: bool = True
    """Whether there are function values."""
    on_host: bool = False
    """Whether Python calls the problem."""
    bounded: bool = False
    terms: Any = None
    """The penalty of each leaf."""
    args: tuple[Any, ...] = ()

    @property
    def several_blocks(self) -> bool:
        return self.blocks is not None and make_partition(self.blocks, self.x).count > 1

    def refuse(self, method: "Method", **instead: str) -> None:
        """Each keyword is an argument that `method` cannot use, with the method that can."""
        for name, other in instead.items():
            if self.several_blocks if name == "blocks" else getattr(self, name):
                raise ValueError(
                    f"`{name}` cannot be used with {type(method).__name__}. Leave it out, or use `{other}`."
                )


class Query(NamedTuple):
    """The gradient that a method wants next, at the state's x."""

    sample: jax.Array
    """The number of the draw or the minibatch."""
    block: Any = 0
    """For a method that `chooses_blocks`. It may be the same again."""


class Outcome(NamedTuple):
    """What the summary knows of a run that has not converged."""

    progress: Progress
    memory: Memory
    largest: float
    """The largest |x|."""
    noise: float
    box: Box | None
    penalised: bool


class Method(Node):
    """A step rule. Its numbers are pytree leaves, so changing them compiles nothing."""

    chooses_blocks: ClassVar[bool] = False
    """Whether its `query` chooses the next block, in place of a `rule`."""
    moves_all_blocks: ClassVar[bool] = False
    """Whether a step can change all of x, and so all that a problem has cached."""
    uses_units: ClassVar[bool] = False
    """Whether `init` reads the units that a problem knows."""
    replayable: ClassVar[bool] = True
    """Whether its iterates change smoothly with the data, so that their derivative says how the answer moves."""
    settles: ClassVar[bool] = False
    """Whether its `progress` says when x has settled, and when only rounding is left. If not, the tests find out."""
    takes_newton_steps: ClassVar[bool] = False
    """Whether it moves to the lower points that the check of a minimum finds, by its `after_check`."""
    approaches_bounds: ClassVar[bool] = False
    """Whether it may approach a bound for ever without landing on it."""
    estimates_gradient: ClassVar[bool] = False
    """Whether its tests of an oracle read a mean of many draws."""
    takes_samples: ClassVar[bool] = True
    """Whether it can step on the gradient of a minibatch. If not, each of its steps reads all the data."""
    finite_memory: ClassVar[bool] = True
    """Whether an infinity in its memory means that the run has failed."""

    frozen_leaves: ClassVar[tuple[int, ...]] = ()
    """Those that it never moves."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not METHODS.get(cls.__name__, object).__module__.startswith("badag_jax."):
            METHODS[cls.__name__] = cls

    def configure(self, options: Options) -> tuple["Method", Options]:
        """The method made ready for this call, and the `blocks` and `average` that the loop is to use."""
        return self, options

    def init(self, x: Parts, count: int, units: Parts | None = None) -> Memory:
        """The memory for `count` blocks. In `units`, if the problem knows them, its curvature is about even."""
        raise NotImplementedError

    def at_step(self, now: Any) -> "Method":
        """With the numbers that it has at this step, if they follow a schedule."""
        return self

    def query(self, memory: Memory, steps: jax.Array) -> Query:
        return Query(steps)

    def gradients_taken(self, memory: Memory, steps: jax.Array) -> jax.Array:
        return steps

    def progress(self, x: Parts, memory: Memory, rtol: jax.Array) -> Progress:
        """What the method itself knows of its answer."""
        return Progress(x)

    def seeded(self, memory: Memory, key_data: jax.Array) -> Memory:
        """The first memory, for a method that draws random numbers of its own."""
        return memory

    def evaluation_point(self, x: Parts, memory: Memory, layout: Layout) -> Parts:
        """What `progress` is given in place of x, by a method that takes its gradients beside its answer."""
        return x

    def for_a_sweep(self) -> "Method":
        """Before its leaves are copied for each run."""
        return self

    def require_usable(self) -> None:
        """Raises if it must take no step. That is not done earlier, so that a stored run of it can still be read."""

    def advice(self, run: Outcome) -> Iterator[str]:
        """What to try, for causes that only this method knows."""
        return iter(())

    def __repr__(self) -> str:
        shown = (f"{name}={_short(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _short(value: Any) -> str:
    concrete = isinstance(value, np.floating | jax.Array) and not isinstance(value, jax.core.Tracer)
    return f"{float(value):g}" if concrete and value.ndim == 0 else repr(value)
