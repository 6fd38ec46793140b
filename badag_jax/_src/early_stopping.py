"""Choosing by validation: the user's `EarlyStopping`, and the record of a run's best test."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Parts, Record

NO_PATIENCE = np.int32(2**31 - 1)


@dataclasses.dataclass(frozen=True)
class EarlyStopping:
    """Makes each run return the point of its best test, and may end it once that lies far enough back.

    A tie keeps the earlier test, and NaN loses to any number. The solution's `x`, `model_state`, `value` and
    `optimality` are those of that test, and so are the metrics in `table`, `tuned` and `summary`. Its `state` is the
    last, for `resume`. On `Minibatches` a test ends each epoch, and with no tolerance its value is that epoch's mean
    loss. The kept point has no derivative.

    Args:
        by: `"value"`, or the name of a metric that `history` returns.
        maximize: Whether higher is better. It must be given for a metric, and is false for the value.
        patience: After so many tests without a better one, the run ends as `EARLY_STOPPED`. By default it goes on.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If `maximize` is missing or `patience` is below 1. From a call, if it has no such quantity.

    Examples:
        >>> import badag_jax as bj
        >>> stopping = bj.EarlyStopping("error", maximize=False, patience=3)
        >>> options = {"history": lambda x: {"error": abs(x - 2.3)}, "check_every": 1, "early_stopping": stopping}
        >>> sol = bj.solve(lambda x: (x - 100) ** 2, 0.0, **options)
        >>> print(sol.x.round(1), sol.table()["kept_step"], sol.steps)
        2.3 [3] 6
    """

    by: str = "value"
    maximize: bool | None = None
    patience: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.by, str):
            raise TypeError(f'`by` must be "value" or the name of a metric, not {self.by!r}.')
        if self.maximize is not None:
            inputs.as_flag(self.maximize, "maximize")
        elif self.by != "value":
            raise ValueError(f"`maximize` must be given for the metric {self.by!r}: True if higher is better.")
        if self.patience is not None:
            inputs.as_count(self.patience, "patience", least=1)


class Best(Record):
    """A run's best test so far."""

    _static = ("by", "maximize")
    by: str
    maximize: bool
    patience: jax.Array
    seen: jax.Array
    """The step of the last test that has counted, or -1. A run is tested again at a step when it is continued."""
    step: jax.Array
    x: Parts
    model_state: Parts
    value: jax.Array
    optimality: jax.Array
    metrics: dict[str, jax.Array]

    @property
    def score(self) -> jax.Array:
        """Lower is better."""
        number = self.value if self.by == "value" else self.metrics[self.by]
        return -number if self.maximize else number

    def is_beaten_by(self, other: "Best") -> jax.Array:
        return (self.seen < 0) | (other.score < self.score) | (jnp.isnan(self.score) & ~jnp.isnan(other.score))

    def has_lost_patience(self, now: jax.Array, check_every: jax.Array) -> jax.Array:
        return now // check_every - self.step // check_every >= self.patience


def first_best(
    stopping: EarlyStopping | Best,
    stored: Best | None,
    x: Parts,
    model_state: Parts,
    optimality: Any,
    metrics: list[str],
) -> Best:
    """The `stored` record goes on if it is of the same quantity. All arrays have the axes that `optimality` has."""
    shape = np.shape(optimality)
    nan, never = np.full(shape, np.nan, default_float()), np.full(shape, -1, np.int32)
    kind = {"by": stopping.by, "maximize": bool(stopping.maximize)}
    if stored is None or (stored.by, stored.maximize) != tuple(kind.values()):
        blank = np.full(shape, np.nan, optimality.dtype)
        stored = Best._of(
            **kind,
            seen=never,
            step=never,
            x=x,
            model_state=model_state,
            value=nan,
            optimality=blank,
            metrics={},
            patience=never,
        )
    patience = NO_PATIENCE if stopping.patience is None else jnp.asarray(stopping.patience, np.int32)
    return stored._replace(
        patience=never * 0 + patience, metrics={name: stored.metrics.get(name, nan) for name in metrics}
    )
