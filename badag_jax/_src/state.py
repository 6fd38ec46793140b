"""What a run carries, and how its settings are made from a call's arguments."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Layout, Leaves
from badag_jax._src.blocks.own_rule import OWN, is_cyclic, rule_for
from badag_jax._src.blocks.partition import Partition, Tie, make_partition
from badag_jax._src.blocks.rules import BlockRule, Schedule
from badag_jax._src.early_stopping import Best
from badag_jax._src.methods.badag import BAdag
from badag_jax._src.methods.base import Memory, Method, Options
from badag_jax._src.methods.moving import Setup
from badag_jax._src.methods.optimiser.method import Untraced
from badag_jax._src.methods.optimiser.on_block import is_optimiser
from badag_jax._src.penalties.box import Box, make_box, pack_box, project
from badag_jax._src.penalties.terms import Terms, make_terms, penalties_in, ties_of
from badag_jax._src.status import Progress
from badag_jax._src.training import Training
from badag_jax._src.utils.numerics import finest_eps, wide_real
from badag_jax._src.utils.pytrees import Parts, PyTree, Record

DEFAULT_METHOD = BAdag()
DEFAULT_CHECK_EVERY = 20

UNKNOWN = -1.0
"""Not NaN, which `jax_debug_nans` would find in every state that a user's jitted step returns."""


TRANSIENT = ("average_error", "not_finite")
"""These fields of a state last only as long as a call."""


class Tolerances(NamedTuple):
    tol: jax.Array
    rtol: jax.Array
    automatic: jax.Array
    """Whether none was given. The run then goes on until x has settled, or to the rounding floor."""

    @property
    def any(self) -> jax.Array:
        """Whether the run may end before its last step."""
        return (self.tol > 0) | (self.rtol > 0)


class Cell(Record):
    """A run's place in the `grid` of its sweep."""

    _static = ("names",)

    names: tuple[str, ...]
    values: tuple[jax.Array, ...]

    def as_dict(self) -> dict[str, jax.Array]:
        return dict(zip(self.names, self.values, strict=True))


class AsGiven:
    """A call's noise levels and the values of its grid as they were written, which float32 has rounded.

    It is static and equals any other, so that new numbers compile nothing. `jit` may therefore hand back an earlier
    one, whose numbers are then not found and do no harm.
    """

    def __init__(self, numbers: Mapping[str, Any] | None = None) -> None:
        known = {name: values for name, values in (numbers or {}).items() if not inputs.is_traced(values)}
        self.numbers: dict[str, list[Any]] = {name: np.ravel(values).tolist() for name, values in known.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AsGiven)

    def __hash__(self) -> int:
        return 0

    def restored(self, name: str, values: Any) -> Any:
        """`values`, flat. A float32 that was not given becomes the float64 with the same shortest decimal."""
        if inputs.is_traced(values) or (values := np.ravel(values)).dtype != np.float32:
            return values
        given = {np.float32(number): number for number in self.numbers.get(name, ())}
        return np.array([given.get(value) or float(str(value)) for value in values])


class Settings(Record):
    """Everything about a run that stays fixed while it runs."""

    _static = ("partition", "rule", "average", "given")

    partition: Partition
    rule: BlockRule
    method: Method
    box: Box | None
    penalty: Terms | None
    average: bool
    key: jax.Array
    noise: jax.Array
    tol: jax.Array
    rtol: jax.Array
    """It is negative if no tolerance was given. Read it through `tolerances`."""
    check_every: jax.Array
    given: AsGiven
    cell: Cell | None = None
    """Only a sweep with a `grid` sets it, so that all other states keep the structure of stored ones."""

    @property
    def grid_names(self) -> tuple[str, ...]:
        return () if self.cell is None else self.cell.names

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(self.tol, abs(self.rtol), self.rtol < 0)

    @property
    def may_be_automatic(self) -> bool:
        """For any run. A traced tolerance does not show it."""
        return inputs.is_traced(self.rtol) or bool(np.any(np.asarray(self.rtol) < 0))

    def setup(self, layout: Layout) -> Setup:
        """What a step reads of these, for variables that are held in `layout`."""
        box = pack_box(layout, self.box)
        penalties = penalties_in(layout, self.penalty, box)
        return Setup(self.method, self.rule, layout, box, penalties, self.tolerances.rtol)

    @property
    def approaches_bounds(self) -> bool:
        """Whether the answer may approach a bound or a penalty's zero for ever."""
        return self.average or (self.method.approaches_bounds and self.penalty is None)


class State(Record):
    """Everything that is needed to continue a run. It is a pytree, and only the attributes listed here are public.

    Attributes:
        x: The point at which the method wants its next gradient. For `LBFGS`, `Accelerated` and `Stochastic` this may
            be only a trial, and `resume(problem, state, max_steps=0).x` gives the answer so far.
        steps: The number of steps taken.
        sample: The number of the minibatch or the random draw that the next gradient should use, in a loop of your own.
            `Stochastic` asks for some of them twice.

    Examples:
        >>> import badag_jax as bj
        >>> state = bj.init([3.0, -2.0], blocks=2)
        >>> print(state.x, state.steps, state.sample)
        [ 3. -2.] 0 0
    """

    x: PyTree
    steps: jax.Array
    values: jax.Array
    first_optimality: jax.Array
    """The first `Progress.slope`, which `rtol` is relative to. `UNKNOWN` until a driver has tested a point."""
    average: Parts | None
    memory: Memory
    schedule: Schedule
    settings: Settings
    training: Training | None = None
    """Only a run on minibatches sets it, so that all other states keep the structure of stored ones."""
    best: Best | None = None
    """Only `early_stopping` sets it. During a call the `Run` holds it."""
    average_error: Parts | None = None
    """What rounding has left out of the running average is kept here during a call, and is never stored."""
    not_finite: Any = None
    """A call on minibatches counts in this `NotFinite` what it has had to leave out. It is never stored either."""

    def packed(self, layout: Layout) -> "State":
        """Returns the state as a step takes it: with its variables in `layout`, and without its settings."""
        return self._mapped(layout.pack)._replace(x=layout.pack(jax.tree.leaves(self.x)), settings=None)

    def unpacked(self, layout: Layout, like: "State") -> "State":
        x = jax.tree.structure(like.x).unflatten(layout.unpack(self.x))
        return self._mapped(layout.unpack)._replace(x=x, settings=like.settings)

    def _mapped(self, change: Callable[[Parts], Parts]) -> "State":
        averages = {name: change(parts) for name in ("average", "average_error") if (parts := getattr(self, name))}
        return self._replace(memory=self.memory.map_coordinates(change), **averages)

    def _without(self, *names: str) -> "State":
        """A field that is set to `None` would still be a part of the tree's structure."""
        return State(**{name: field for name, field in vars(self).items() if name not in names})

    def _with_numbers(self, given: AsGiven) -> "State":
        return self._replace(settings=self.settings._replace(given=given))

    @property
    def sample(self) -> jax.Array:
        """For a loop of your own: the number of the draw, or of the minibatch, that the next gradient should use."""
        return self.settings.method.query(self.memory, self.steps).sample

    def __repr__(self) -> str:
        settings = self.settings
        return (
            f"State({type(settings.method).__name__}, {settings.rule.name}, {settings.partition}, steps={self.steps})"
        )


def bare_state(x: Parts, memory: Memory, schedule: Schedule) -> State:
    """Returns a packed state with no more than a step needs."""
    return State._of(x=x, memory=memory, schedule=schedule, values=0, average=None)


def unknown_optimality(x: PyTree, shape: tuple[int, ...] = ()) -> Any:
    return np.full(shape, UNKNOWN, wide_real(*(leaf.dtype for leaf in jax.tree.leaves(x))))


def as_tolerances(tol: Any, rtol: Any) -> dict[str, Any]:
    """Whichever is not given does not apply."""
    given = {"tol": tol, "rtol": rtol}
    return {name: inputs.as_scalar(0.0 if value is None else value, name) for name, value in given.items()}


def _automatic_rtol(method: Method, x: PyTree, costly_calls: bool) -> np.float64:
    """In float64, a method that converges fast goes on for two more digits, unless each call is costly."""
    if finest_eps(jax.tree.leaves(x)) > 1e-9:
        return np.float64(1e-6)
    return np.float64(1e-9 if method.settles and not costly_calls else 1e-7)


def progress_of(
    settings: Settings, x: Parts, memory: Memory, average: Parts | None, box: Box | None, layout: Layout | None = None
) -> Progress:
    """The method's, with the run's average as the answer if there is one. An answer that is x itself stays `x`.

    Without a `layout`, all are given as leaves.
    """
    point = settings.method.evaluation_point(x, memory, layout or Leaves(settings.partition))
    progress = settings.method.progress(point, memory, settings.tolerances.rtol)
    answer = average or progress.answer
    if answer is x:
        return progress
    return progress._replace(answer=project([a.astype(b.dtype) for a, b in zip(answer, x, strict=True)], box))


def make_settings(
    x: PyTree,
    *,
    method: Any,
    blocks: Any,
    rule: Any,
    all_bounds: tuple[Any, ...],
    key: Any,
    penalty: Any,
    average: Any = False,
    ties: Sequence[Tie] = (),
    cheap_blocks: bool = False,
    values: bool = True,
    costly_calls: bool = False,
    args: tuple[Any, ...] = (),
    noise: Any = 0.0,
    tol: Any = None,
    rtol: Any = None,
    check_every: Any = None,
) -> Settings:
    method = as_method(method)
    if method.chooses_blocks and not is_cyclic(rule):
        raise ValueError(
            f"`rule` {rule if isinstance(rule, str) else OWN!r} cannot be used with {type(method).__name__}, which "
            "chooses the order of the blocks itself. Leave `rule` out, or use `bj.AutoBAdag()`."
        )
    box = make_box(x, *all_bounds)
    terms = make_terms(penalty, x, box)
    average = inputs.as_flag(average, "average")
    options = Options(
        x, blocks, terms is not None, average, cheap_blocks, values, costly_calls, box is not None, terms, args
    )
    method, options = method.configure(options)
    partition = make_partition(options.blocks, x, [*ties, *ties_of(terms, x)])
    tolerances = as_tolerances(tol, rtol)
    if tol is None and rtol is None:
        tolerances["rtol"] = -_automatic_rtol(method, x, costly_calls)
    return Settings(
        partition=partition,
        rule=rule_for(rule, partition.count, x),
        method=method,
        box=box,
        penalty=terms,
        average=options.average,
        key=inputs.as_key_data(key),
        noise=(level := inputs.as_scalar(noise, "noise")),
        given=AsGiven({"noise": level}),
        **tolerances,
        check_every=inputs.as_count(
            DEFAULT_CHECK_EVERY if check_every is None else check_every, "check_every", least=1
        ),
    )


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if is_optimiser(method):
        return Untraced(lambda: method, {})
    hint = " Call it with its hyperparameters, or pass them to `sweep` as a `grid`." if callable(method) else ""
    raise TypeError(
        f'`method` must be "auto", `bj.BAdag()` or another method, or an optax optimiser, not {method!r}.{hint}'
    )


def as_state(state: Any) -> State:
    """A solution stands for its state."""
    found = getattr(state, "state", state)
    if not isinstance(found, State):
        raise TypeError(f"`state` must come from `bj.init`, `bj.load` or a solution, not be {type(state).__name__}.")
    return found
