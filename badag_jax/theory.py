"""The constants and rate bounds of G. Seraghiti, "bAdag: an adaptive block coordinate gradient method for smooth
nonconvex functions".

They hold for `BAdag` with `learning_rate=1`, no extrapolation, no noise and 0 < ς ≤ 1.
"""

import math
from typing import Any

import numpy as np

from badag_jax._src.inputs import as_count, as_scalar

__all__ = ["rate_bound", "theta", "theta_c"]


def _theta(gap: float, size: int, block_lipschitz: Any, varsigma: float, boxed: bool) -> float:
    gap = as_scalar(gap, "gap")
    curvature = int(as_count(size, "size", least=1)) * as_scalar(
        np.max(block_lipschitz), "block_lipschitz", positive=True
    )
    if as_scalar(varsigma, "varsigma", positive=True) > 1:
        raise ValueError(f"`varsigma` must be at most 1 for the theorems, not {varsigma}.")
    # In a box, the descent lemma has a factor ς on its first sum. That is the whole difference.
    factor = varsigma if boxed else 1
    root = factor * math.sqrt(varsigma)
    return float(2 * (gap + root + curvature * (math.log(2 * curvature / root) - 1)) / factor)


def theta(gap: float, size: int, block_lipschitz: Any, varsigma: float = 1e-4) -> float:
    """The paper's constant Θ, which bounds √(Σ‖g_block‖²) over a whole run without bounds.

        Θ = 2Γ₀ + 2√ς + 2NL (log(2NL / √ς) - 1)

    Args:
        gap: Γ₀, which is f(x₀) minus a lower bound of f.
        size: N, the number of coordinates.
        block_lipschitz: The Lipschitz constants of the blocks' gradients, or the largest of them, L.
        varsigma: ς, the first value of the accumulator.

    Returns:
        The constant.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> from badag_jax import theory
        >>> print(round(theory.theta(gap=4, size=2, block_lipschitz=1), 2))
        27.99
    """
    return _theta(gap, size, block_lipschitz, varsigma, boxed=False)


def theta_c(gap: float, size: int, block_lipschitz: Any, varsigma: float = 1e-4) -> float:
    """The paper's constant Θ_c, which takes the place of Θ if there are bounds.

        Θ_c = 2(Γ₀ + ς^1.5) / ς + (2NL / ς) (log(2NL / ς^1.5) - 1)

    Args:
        gap: Γ₀, which is f(x₀) minus a lower bound of f.
        size: N, the number of coordinates.
        block_lipschitz: The Lipschitz constants of the blocks' gradients, or the largest of them, L.
        varsigma: ς, the first value of the accumulator.

    Returns:
        The constant.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> from badag_jax import theory
        >>> print(round(theory.theta_c(gap=4, size=2, block_lipschitz=1, varsigma=1), 2))
        11.55
    """
    return _theta(gap, size, block_lipschitz, varsigma, boxed=True)


def rate_bound(
    rule: str,
    count: Any,
    *,
    gap: float,
    size: int,
    blocks: int,
    block_lipschitz: Any,
    lipschitz: float | None = None,
    varsigma: float = 1e-4,
    boxed: bool = False,
) -> np.ndarray:
    """The paper's bound on the mean optimality of the first k iterates, starting with x₀.

        rule               without bounds                 with bounds
        "gauss_southwell"  √d Θ / √k                      √d Θ_c / √k
        "uniform"          d Θ / √k, in expectation       d Θ_c / √k, in expectation
        "cyclic"           √(2 + 2dL²/ς²) Θ / √k          √(2 + 2d(6 + 4L²)/ς²) Θ_c / √k

    For `"cyclic"`, the iterates are those at the start of each cycle. The bounds are loose by orders of magnitude, so
    use them to check an implementation and not to choose `max_steps`.

    Args:
        rule: `"cyclic"`, `"uniform"` or `"gauss_southwell"`.
        count: k, as a number or an array.
        gap: f(x₀) minus a lower bound of f.
        size: The number of coordinates.
        blocks: d, the number of blocks.
        block_lipschitz: The Lipschitz constants of the blocks' gradients, or the largest of them.
        lipschitz: L, the Lipschitz constant of the full gradient. Only `"cyclic"` needs it.
        varsigma: ς, the first value of the accumulator.
        boxed: Whether the run has bounds.

    Returns:
        The bound, shaped like `count`.

    Raises:
        ValueError: If the theorems do not cover the rule, `lipschitz` is missing, or an argument is out of range.

    Examples:
        >>> from badag_jax import theory
        >>> print(theory.rate_bound("uniform", [100, 400], gap=4, size=2, blocks=2, block_lipschitz=1).round(1))
        [5.6 2.8]
    """
    count = np.asarray(count)
    d = int(as_count(blocks, "blocks", least=1))
    if not np.all(count >= 1):
        raise ValueError("`count` must be at least 1.")
    constant = _theta(gap, size, block_lipschitz, varsigma, boxed)
    if rule == "cyclic":
        if lipschitz is None:
            raise ValueError("`lipschitz` is required: the cyclic bound uses the full gradient's Lipschitz constant.")
        square = as_scalar(lipschitz, "lipschitz") ** 2
        factor = math.sqrt(2 * (1 + d * (6 + 4 * square if boxed else square) / varsigma**2))
    elif rule in ("gauss_southwell", "uniform"):
        factor = d if rule == "uniform" else math.sqrt(d)
    else:
        raise ValueError(f"`rule` must be 'cyclic', 'uniform' or 'gauss_southwell' for the theorems, not {rule!r}.")
    return factor * constant / np.sqrt(count)
