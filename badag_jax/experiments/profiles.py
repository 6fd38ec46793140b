"""The paper's measure of cost, and Dolan-Moré performance profiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from badag_jax._src.inputs import as_scalar
from badag_jax._src.solution import Solution
from badag_jax._src.solve import resume, solve
from badag_jax._src.status import Status


def _prices(solution: Solution) -> tuple[float, float, float]:
    partition = solution.state.settings.partition
    return 1.0, 1 + partition.sizes.max() / partition.size, 2.0


def cost(solution: Solution) -> np.ndarray:
    """The cost of a run as the paper counts it, in function values.

    A trial of the line search costs 1, a full gradient 2, and a block gradient 1 plus the largest block's share of the
    variables.

    Args:
        solution: A run or a sweep.

    Returns:
        The cost of each run.

    Examples:
        >>> import badag_jax as bj
        >>> from badag_jax import experiments as ex
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], max_steps=3)
        >>> print(ex.cost(sol).round(3))
        4.0
    """
    return np.asarray(
        sum(price * np.asarray(n, float) for price, n in zip(_prices(solution), solution.counts, strict=True))
    )


def solve_within(budget: float, problem: Any, x0: Any, **options: Any) -> Solution:
    """Runs `solve` until its `cost` reaches a budget, which is never exceeded.

    Args:
        budget: The largest cost, in function values.
        problem: The problem, as for `solve`.
        x0: The starting point.
        **options: Further arguments of `solve`.

    Returns:
        The solution. Its status is `MAX_STEPS` if the budget ran out.

    Raises:
        TypeError: If `options` has `max_steps`, `history`, `checkpoint` or `time_limit`.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> print(ex.solve_within(9, lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0]).steps)
        6
    """
    budget = as_scalar(budget, "budget")
    for name in ("max_steps", "history", "checkpoint", "time_limit"):
        if name in options:
            raise TypeError(f"`{name}` cannot be combined with a budget: use `solve`.")
    solution = solve(problem, x0, max_steps=0, **options)
    settings = solution.state.settings
    gradient = _prices(solution)[2 if settings.rule.greedy else 1]
    dearest = gradient + getattr(settings.method, "max_trials", 0)
    while solution.status == Status.MAX_STEPS:
        # No step costs more than `dearest`, so these cannot overspend. Whole periods keep the checks where they were.
        left = budget - cost(solution)
        every = int(settings.check_every)
        steps = int(left / dearest + 1e-9)
        if steps == 0:
            break
        steps = steps - steps % every if dearest > gradient and steps > every else steps
        solution = resume(problem, solution.state, args=options.get("args", ()), max_steps=steps)
    return solution


def performance_profile(costs: Mapping[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The performance profiles of Dolan and Moré.

    A solver's profile ρ(τ) is the share of the problems that it solves within τ times the cost of the best solver.

    Args:
        costs: For each solver, an array with its cost on each problem. NaN or infinity marks a failure. A problem that
            every solver fails still counts in the total.

    Returns:
        The ratios τ at which some profile steps up, and a dict with each solver's ρ at those ratios.

    Raises:
        ValueError: If the arrays differ in length, or a cost is negative.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> tau, shares = ex.performance_profile({"a": [1, 4, float("inf")], "b": [2, 2, float("inf")]})
        >>> print(tau, shares["a"].round(2))
        [1. 2.] [0.33 0.67]
    """
    rows = [np.asarray(row, float).ravel() for row in costs.values()]
    if not rows or len({len(row) for row in rows}) > 1 or not len(rows[0]):
        raise ValueError("`costs` must give every solver one cost for each of the same problems.")
    table = np.where(np.isnan(rows), np.inf, rows)
    if (table < 0).any():
        raise ValueError("`costs` must not be negative.")
    best = table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(np.isinf(table), np.inf, np.where(table == best, 1, table / best))
    tau = np.unique(np.append(ratios[np.isfinite(ratios)], 1))
    shares = [np.searchsorted(np.sort(row), tau, side="right") / len(row) for row in ratios]
    return tau, dict(zip(costs, shares, strict=True))
