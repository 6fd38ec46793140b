"""A rule that the user has written."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.blocks.rule_memory import RuleMemory, traced_memory
from badag_jax._src.blocks.rules import BlockRule, find_rule
from badag_jax._src.jax_tools.flags import users_flags
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.randomness import Stream, child, no_key, stream, wrap
from badag_jax._src.tracing.mistakes import unsteady
from badag_jax._src.tracing.traced import Frozen, Traced, Tracing
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import default_float, wide_real
from badag_jax._src.utils.pytrees import Parts, PyTree

T = TypeVar("T")

OWN = "own rule"


@dataclasses.dataclass(frozen=True)
class Rule:
    """A rule of your own for choosing the next block. Pass it as `rule`.

    JAX traces the function, so write it with `jax.numpy` and `jax.random`. If it uses neither its key nor the norms,
    all the runs of a sweep share each block, which is as quick as `"cyclic"`.

    Args:
        choose: A function `choose(key, step, count)` that returns the number of a block, from 0 to `count - 1`. It
            gets a new JAX key, the number of choices so far, and the number of blocks as a Python int.
        needs_norms: Whether `choose` takes a fourth argument, `norms`, with the norm of each block's gradient as
            `"gauss_southwell"` sees it. Each step then costs a full gradient.
        init: For a rule with memory, a function `init(count)` that returns its first state, as any pytree of arrays.
            `choose` then gets the state as its last argument.
        observe: A function `observe(state, block, norm)` that returns the state after a step on `block`. `norm` is
            that of the gradient which the step used, so it costs no further gradient.

    Raises:
        TypeError: If a function is not callable, or if only one of `init` and `observe` is given. A call that uses the
            rule raises it too if `choose` does not return one integer, or if `observe` changes the state's structure.
        ValueError: From a call that uses the rule, if there is no such block. Inside `jax.jit`, where nothing can be
            raised, the update or x becomes NaN.

    Examples:
        >>> import badag_jax as bj
        >>> backwards = bj.Rule(lambda key, step, count: count - 1 - step % count)
        >>> print(bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], rule=backwards, max_steps=2).x.round(3))
        [0. 1. 1.]
    """

    choose: Callable[..., Any]
    needs_norms: bool = False
    init: Callable[[int], PyTree] | None = None
    observe: Callable[[PyTree, jax.Array, jax.Array], PyTree] | None = None

    def __post_init__(self) -> None:
        if not callable(self.choose):
            raise TypeError(f"`choose` must be a function (key, step, count) -> block, not {self.choose!r}.")
        inputs.as_flag(self.needs_norms, "needs_norms")
        if (self.init is not None or self.observe is not None) and not (callable(self.init) and callable(self.observe)):
            raise TypeError(
                "A rule with memory needs both functions, `init(count)` and `observe(state, block, norm)`, not "
                f"init={self.init!r} and observe={self.observe!r}."
            )


class OwnSchedule(NamedTuple):
    """A `Schedule` whose key stays as it is, and whose cursor counts all the choices."""

    key: jax.Array
    cursor: jax.Array
    order: jax.Array
    refused: jax.Array
    """The first block that was chosen and does not exist, or 0."""


class RememberingSchedule(NamedTuple):
    """An `OwnSchedule`, and the leaves of the rule's state."""

    key: jax.Array
    cursor: jax.Array
    order: jax.Array
    refused: jax.Array
    memory: Parts


@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedRule(BlockRule):
    """A `Rule` as it was at one call. It is static, so what it closes over is never copied for each run of a sweep."""

    function: Frozen
    count: int
    norms_dtype: np.dtype | None
    given: Rule = dataclasses.field(compare=False)
    memory: RuleMemory | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return rule_for, (self.given, self.count, np.zeros((), self.norms_dtype))

    @property
    def greedy(self) -> bool:
        return self.norms_dtype is not None

    @property
    def is_cyclic(self) -> bool:
        return False

    @property
    def remembers(self) -> bool:
        return self.memory is not None

    def start(self, key_data: jax.Array, count: int) -> Any:
        zero = jnp.zeros((), np.int32)
        first = OwnSchedule(jnp.asarray(stream(key_data, Stream.BLOCKS)), zero, jnp.arange(count, dtype=np.int32), zero)
        return first if self.memory is None else RememberingSchedule(*first, self.memory.init())

    def observed(self, schedule: Any, block: jax.Array, norm: jax.Array) -> Any:
        assert self.memory is not None
        return schedule._replace(memory=self.memory.observe(schedule.memory, block, norm.astype(default_float())))

    def at_step(self, schedule: Any, now: jax.Array) -> Any:
        return schedule._replace(cursor=now)

    def block(self, schedule: Any, norms: jax.Array | None = None) -> jax.Array:
        return jnp.clip(self._wanted(schedule, norms), 0, self.count - 1)

    def choose(self, schedule: Any, form: Form, norms: jax.Array | None = None) -> tuple[jax.Array, Any]:
        wanted = self._wanted(schedule, norms)
        block = jnp.clip(wanted, 0, self.count - 1)
        refused = jnp.where((schedule.refused == 0) & (block != wanted), wanted, schedule.refused)
        return block, schedule._replace(cursor=schedule.cursor + 1, refused=refused)

    def _wanted(self, schedule: Any, norms: jax.Array | None) -> jax.Array:
        more = () if norms is None or not self.greedy else (norms.astype(self.norms_dtype),)
        return self.function(schedule.key, schedule.cursor, *more, *[schedule.memory] if self.remembers else ())

    def checked(self, schedule: Any, result: T) -> T:
        if inputs.is_traced(schedule.refused):
            return _spoilt_if(schedule.refused != 0, result)
        if culprit := max(np.ravel(schedule.refused), key=bool):
            raise ValueError(self.complaint(culprit))
        return result

    def complaint(self, block: Any) -> str:
        return f"`rule` chose block {block}, but the {self.count} blocks have the numbers 0 to {self.count - 1}."

    def users_traces(self) -> list[Traced]:
        """Of the user's functions alone."""
        examples = [jax.eval_shape(no_key), jax.ShapeDtypeStruct((), np.int32)]
        examples += [jax.ShapeDtypeStruct((self.count,), self.norms_dtype)] if self.greedy else []
        examples += [] if self.memory is None else [self.memory.example]
        choose = self.given.choose
        traced, _ = Tracing(choose, None)(lambda key, step, *more: choose(key, step, self.count, *more), *examples)
        return [traced] if self.memory is None else [traced, self.memory.init.traced, self.memory.observe.traced]

    def behaviour(self) -> jax.Array:
        """Its choices at some early and late steps."""
        steps = np.concatenate([np.arange(100), np.geomspace(100, 1e8, 100)]).astype(np.int32)

        def choice(schedule: Any, step: jax.Array) -> tuple[Any, jax.Array]:
            norms = (7 * schedule.order + step) % 11 + 1
            block = self._wanted(self.at_step(schedule, step), norms)
            return self.observed(schedule, block, norms[block]) if self.remembers else schedule, block

        return jax.lax.scan(choice, self.start(jnp.zeros(2, np.uint32), self.count), jnp.asarray(steps))[1]


def _spoilt_if(refused: jax.Array, result: T) -> T:
    """A compiled program has no way to raise an error that can be exported, or that JAX's contract allows."""
    return jax.tree.map(lambda a: jnp.where(refused, jnp.nan, a) if inputs.is_inexact(a) else a, result)


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        find_rule(rule)


def is_cyclic(rule: Any) -> bool:
    return not isinstance(rule, Rule) and find_rule(rule).is_cyclic


def rule_for(rule: Any, count: int, x: PyTree, key_varies: bool = True) -> BlockRule:
    """Interprets the `rule` argument for `count` blocks of x. In `shard_map`, the key may vary as x does."""
    if not isinstance(rule, Rule):
        return find_rule(rule)

    memory = None if rule.init is None or rule.observe is None else traced_memory(rule.init, rule.observe, count, x)

    def choose(key_data: jax.Array, step: jax.Array, *more: Any) -> jax.Array:
        given = wrap(child(key_data, step)), step, count, *more[: rule.needs_norms]
        given += () if memory is None else (jax.tree.structure(memory.example).unflatten(more[-1]),)
        how = (
            f"`rule` is called as `choose(key, step, count{', norms' * rule.needs_norms}{', state' * bool(memory)})` "
            "and traced by JAX, so branch with `jnp.where`, index JAX arrays, and draw with `jax.random`."
        )
        with users_flags(), noting(how):
            block = rule.choose(*given)
        # Two draws among a few blocks are often alike, and a call that traces nothing is cheap.
        if isinstance(block, int | np.integer) and any(rule.choose(*given) != block for _ in range(30)):
            raise unsteady("rule")
        return _as_block(block)

    dtype = wide_real(*(leaf.dtype for leaf in jax.tree.leaves(x))) if rule.needs_norms else None
    examples: list[Any] = [jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), np.int32)]
    examples += [jax.ShapeDtypeStruct((count,), dtype)] if rule.needs_norms else []
    examples += [] if memory is None else [jax.tree.leaves(memory.example)]
    varies = key_varies or rule.needs_norms or memory is not None
    function = Tracing(rule.choose, x if varies else None, "rule").frozen(choose, *examples)
    return TracedRule(OWN, function=function, count=count, norms_dtype=dtype, given=rule, memory=memory)


def _as_block(block: Any) -> jax.Array:
    is_array = isinstance(block, jax.Array | np.ndarray | np.generic)
    if not (type(block) is int or (is_array and block.shape == () and jnp.issubdtype(block.dtype, jnp.integer))):
        found = f"{block.dtype} of shape {block.shape}" if is_array else type(block).__name__
        raise TypeError(f"`rule` must return one integer, the number of a block, not {found}.")
    # A number beyond int32 must not wrap round to a block that exists.
    block = jnp.asarray(block)
    limits = np.iinfo(block.dtype)
    return jnp.clip(block, max(limits.min, -(2**31)), min(limits.max, 2**31 - 1)).astype(np.int32)
