"""What a run returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.inputs import as_flag, is_traced
from badag_jax._src.runs import coordinates_of, has_the_axes_of_a_sweep
from badag_jax._src.state import State
from badag_jax._src.status import Status
from badag_jax._src.stopping.outcome import Ending, Notes
from badag_jax._src.stopping.summary import summarise
from badag_jax._src.utils.pytrees import PyTree, Record


class Counts(NamedTuple):
    """What the method evaluated, apart from what the checks did."""

    function_values: jax.Array
    block_gradients: jax.Array
    full_gradients: jax.Array


class History(NamedTuple):
    """One entry per check, along the last axis. Entries after a run's end have step -1 and NaN otherwise."""

    step: Any
    optimality: Any
    value: Any


class Solution(Record):
    """The result of `solve`, `sweep` or `resume`. Printing it tells why the run stopped, and what to try next.

    It is a pytree. In a sweep every array has the leading axes (noise, seed), after those of its grid if it has one, so
    `jax.tree.map(lambda a: a[0, 3], runs)` picks one run.

    Attributes:
        x: The answer. It is the last iterate, or the average for `Stochastic` and with `average=True`. After
            `NOT_FINITE` it is the last iterate that was tested and found finite. With `early_stopping` it is the answer
            at the best test.
        value: The objective at `x`, including the penalty. It is NaN for a `GradientOracle`.
        status: Why the run stopped. Compare it with the members of `Status`.
        steps: The number of steps, including those before a `resume`.
        optimality: The gradient norm at `x` without simulated noise, or ‖prox(x - g) - x‖ with bounds or a penalty. For
            a random oracle it comes from one draw. Once the run has converged it is the largest of many, and
            `Stochastic` always estimates it from many.
        counts: The work that the steps did, without that of the convergence tests. `block_gradients` is one for each
            step: the gradient of one block for `BAdag`, `AutoBAdag`, `LineSearch` and `Accelerated`, and that of all
            variables for `LBFGS` and `Stochastic`, which have a single block. With the rule `"gauss_southwell"` the
            steps count as `full_gradients` instead. `function_values` counts the trials of `LineSearch`. A step
            of `Alternating` counts only if its update reads the gradient.
        history: The arrays `step`, `optimality` and `value`, with an entry for each test of this call, or `None` unless
            `history=True`. After the end of a run, the step is -1 and the others are NaN.
        metrics: With `history=metric`, a dict of what the metric returned, in arrays like those of `history`. A single
            number has the name `"metric"`. Otherwise it is `None`.
        model_state: For `Minibatches` with one, the model's state at `x`. Otherwise it is `None`.
        state: What `resume` and `save` take.

    Examples:
        >>> import badag_jax as bj
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], max_steps=3)
        >>> print(sol.x.round(3), f"{sol.value:.3f}", sol.steps, sol.counts.block_gradients)
        [1. 1. 1.] 3.000 3 3
    """

    state: State
    status: jax.Array
    optimality: jax.Array
    value: jax.Array
    history: History | None
    metrics: dict[str, jax.Array] | None = None
    _answer: PyTree
    """Where `x` is held if it is not `state.x`."""
    _remarks = ("_notes",)
    _notes: Notes = Notes()
    """They are no leaves, so that the structure stays that of stored solutions."""

    @property
    def x(self) -> PyTree:
        return self.state.x if self._answer is None else self._answer

    @property
    def steps(self) -> jax.Array:
        return self.state.steps

    @property
    def model_state(self) -> PyTree:
        training = self.state.training
        if training is None or (state := training.model_state) is None:
            return None
        return (state if self.state.best is None else state._replace(arrays=self.state.best.model_state)).tree

    @property
    def counts(self) -> Counts:
        steps = self.steps
        none = jnp.zeros_like(self.steps)
        settings = self.state.settings
        taken = (
            (none, steps) if settings.rule.greedy else (settings.method.gradients_taken(self.state.memory, steps), none)
        )
        return Counts(self.state.values, *taken)

    def table(self) -> dict[str, np.ndarray]:
        """Lists the runs, with a row for each. `pandas.DataFrame` and `polars.DataFrame` take the result as it is.

        Returns:
            A dict of flat NumPy columns: one for each name of the grid, then `noise`, `seed`, `status` by name,
                `steps`, `seconds`, `value`, `optimality`, and the last value of each metric. A run that ended as
                `NOT_FINITE` has an infinite value and optimality there, and NaN for its metrics, so that no mean can
                prefer it. With `early_stopping`, all three are those of the test at `kept_step`, whatever came after.
                The seconds are a run's share, by its steps, of the time that the steps of the call took, without
                compiling, tests and metrics. They are NaN after `jax.jit`, `jax.vmap` or `jax.tree.map`.

        Raises:
            TypeError: Inside `jax.jit` or `jax.vmap`.

        Examples:
            >>> import badag_jax as bj
            >>> table = bj.sweep(lambda x: (x**2).sum(), [3.0, 4.0], seeds=[7, 8], noise=0.3).table()
            >>> print(table["noise"], table["seed"], table["status"])
            [0.3 0.3] [7 8] ['CONVERGED' 'CONVERGED']
        """
        if is_traced(self.status):
            raise TypeError("`table`, `best` and `tuned` need the results themselves, outside `jit` and `vmap`.")
        status = np.array([Status(code).name for code in np.ravel(self.status).tolist()])
        best = self.state.best
        dead = (status == Status.NOT_FINITE.name) & (best is None)
        columns = {"steps": np.array(self.steps).ravel()} | ({} if best is None else {"kept_step": np.ravel(best.step)})
        columns["seconds"] = columns["steps"] * self._notes_of_each_run().step_seconds.ravel()
        columns |= {name: np.where(dead, np.inf, np.ravel(getattr(self, name))) for name in ("value", "optimality")}
        columns |= {name: np.where(dead, np.nan, column.ravel()) for name, column in self._last_metrics().items()}
        return coordinates_of(self.state.settings) | {"status": status} | columns

    def best(self, by: str = "value", maximize: bool | None = None) -> "Solution":
        """Picks the run with the best value, among those that stayed finite.

        That is a single run, and so it favours a lucky seed. To choose hyperparameters, use `tuned`.

        Args:
            by: `"value"`, `"optimality"`, or the name of a metric, whose last value counts.
            maximize: Whether higher is better. It must be given for a metric, and is false for the other two.

        Returns:
            That run alone. Its `table()` tells its hyperparameters, noise level and seed.

        Raises:
            ValueError: If there is no such quantity, if it is not finite in any run, or if `maximize` is missing.

        Examples:
            >>> import badag_jax as bj
            >>> rates = {"learning_rate": [0.1, 3.0]}
            >>> runs = bj.sweep(lambda x: (x**2).sum(), [3.0], method=bj.BAdag, grid=rates, max_steps=1)
            >>> print(runs.best().table()["learning_rate"])
            [3.]
        """
        return self._runs_at(np.argmin(self._scores(by, maximize)))

    def tuned(self, by: str = "value", maximize: bool | None = None) -> "Solution":
        """Keeps, for each noise level, the cell of the grid with the best mean over its seeds.

        A cell with a run that did not stay finite loses to any cell with fewer.

        Args:
            by: `"value"`, `"optimality"`, or the name of a metric, whose last value counts. Choose by validation data,
                and report on other data.
            maximize: Whether higher is better. It must be given for a metric, and is false for the other two.

        Returns:
            Those runs, with the axes (noise, seed). Its `table()` tells their hyperparameters.

        Raises:
            ValueError: As `best` does, or if the axes are not those of a sweep.

        Examples:
            >>> import badag_jax as bj
            >>> rates = {"learning_rate": [0.1, 3.0]}
            >>> runs = bj.sweep(lambda x: (x**2).sum(), [3.0], method=bj.BAdag, grid=rates, seeds=2, max_steps=1)
            >>> print(runs.tuned().table()["learning_rate"])
            [3. 3.]
        """
        scores = self._scores(by, maximize)
        if not has_the_axes_of_a_sweep(self.state.settings):
            raise ValueError(
                "`tuned` needs the axes of a sweep: those of its grid, then noise, then seed. These runs have the "
                f"shape {np.shape(self.status)}, and differ in other ways. Tune before you slice or stack them."
            )
        rows = np.arange(scores.size).reshape(-1, *np.shape(self.status)[-2:])
        alive = np.isfinite(scores[rows])
        means = np.where(alive, scores[rows], 0).mean(axis=-1, dtype=float)
        cells = np.lexsort((means, np.sum(~alive, axis=-1)), axis=0)[0]
        return self._runs_at(rows[cells, np.arange(len(cells))])

    def _scores(self, by: str, maximize: bool | None) -> np.ndarray:
        """One for each row of the table. Lower is better, and a run without a finite number has infinity."""
        table = self.table()
        names = ["value", "optimality", *self._last_metrics()]
        if by not in names:
            raise ValueError(f"`by` must be one of {', '.join(map(repr, names))}, not {by!r}.")
        if maximize is None and by in names[2:]:
            raise ValueError(f"`maximize` must be given for the metric {by!r}: True if higher is better, else False.")
        sign = -1 if maximize is not None and as_flag(maximize, "maximize") else 1
        finite = np.isfinite(table[by])
        if not finite.any():
            hint = " A `GradientOracle` has no value, so pass `by`." * bool(
                by == "value" and np.isnan(self.value).all()
            )
            raise ValueError(f"No run has stayed finite and has a finite {by}.{hint}")
        return np.where(finite, sign * table[by], np.inf)

    def _runs_at(self, rows: Any) -> "Solution":
        """`rows` are those of the table, in any shape."""
        index = np.unravel_index(rows, np.shape(self.status))
        runs, notes = jax.tree.map(lambda leaf: np.asarray(leaf)[index], (self, self._notes_of_each_run()))
        return jax.device_put(runs)._replace(_notes=notes)

    def _notes_of_each_run(self) -> Notes:
        return Notes(*(np.broadcast_to(note, np.shape(self.status)) for note in self._notes))

    def _last_metrics(self) -> dict[str, np.ndarray]:
        if self.state.best is not None:
            return {name: np.asarray(number) for name, number in self.state.best.metrics.items()}
        if self.metrics is None or self.history is None:
            return {}
        tested = np.asarray(self.history.step) >= 0
        # A run that was stopped before its first test has no entry, and gets the NaN that is put in front.
        last = np.max(tested * np.arange(1, tested.shape[-1] + 1), axis=-1, keepdims=True, initial=0)
        padded = {name: np.insert(np.asarray(column), 0, np.nan, axis=-1) for name, column in self.metrics.items()}
        return {name: np.take_along_axis(column, last, axis=-1)[..., 0] for name, column in padded.items()}

    def __repr__(self) -> str:
        arrays = jax.tree.leaves(self)
        if not all(isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_traced(leaf) for leaf in arrays):
            return f"Solution(status={self.status}, steps={self.steps}, optimality={self.optimality})"
        notes, metrics = self._notes_of_each_run(), self._last_metrics()
        return summarise(Ending(self.x, self.state, self.status, self.optimality, self.value, notes, metrics))


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` that Ctrl-C raises during a run.

    If a notebook cell did not catch it, the solution is `sys.last_value.solution`.

    Attributes:
        solution: The run so far. `resume(problem, solution.state)` continues it.

    Examples:
        >>> import badag_jax as bj
        >>> try:
        ...     sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0])
        ... except bj.Interrupted as stopped:
        ...     sol = stopped.solution
        >>> print(sol.x.round(3))
        [2. 2. 2.]
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__("The run so far is this exception's `solution` (in a notebook: `sys.last_value.solution`).")
        self.solution = solution
