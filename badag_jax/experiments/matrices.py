"""The 14 least-squares problems of the paper.

The six Sparco problems follow van den Berg, Friedlander, Hennenfent, Herrmann, Saab and Yilmaz, ACM TOMS Algorithm 890
(2009). Their random parts have Sparco's distributions, but not its instances.
"""

from collections.abc import Callable

import numpy as np

__all__ = ["MATRICES", "least_squares_problem"]

_Problem = tuple[np.ndarray, np.ndarray]
_Maker = Callable[[np.random.Generator], _Problem]


def _dct(size: int) -> np.ndarray:
    """The orthonormal DCT-II matrix."""
    frequency, position = np.ogrid[:size, :size]
    return np.sqrt(np.where(frequency == 0, 1, 2) / size) * np.cos(np.pi * (2 * position + 1) * frequency / (2 * size))


def _spikes(rng: np.random.Generator, size: int, heights: np.ndarray) -> np.ndarray:
    vector = np.zeros(size)
    vector[rng.choice(size, len(heights), replace=False)] = heights
    return vector


def _with_normal_solution(matrix: Callable[[np.random.Generator], np.ndarray]) -> _Maker:
    def make(rng: np.random.Generator) -> _Problem:
        A = matrix(rng)
        return A, rng.standard_normal((A.shape[1],))

    return make


def _gaussian(shape: tuple[int, int], density: float) -> _Maker:
    return _with_normal_solution(lambda rng: rng.standard_normal(shape) * (rng.random(shape) < density))


def _cosines_and_spikes(rng: np.random.Generator, tones: dict[int, int], spikes: int) -> _Problem:
    cosines = np.zeros(1024)
    cosines[list(tones)] = np.sqrt(512) * np.array(list(tones.values()))
    return np.hstack([_dct(1024).T, np.eye(1024)]), np.append(cosines, _spikes(rng, 1024, rng.standard_normal(spikes)))


def _sparco5(rng: np.random.Generator) -> _Problem:
    dictionary, solution = _cosines_and_spikes(rng, {3: 2, 9: 3, 20: -1}, 60)
    mixing = rng.standard_normal((300, 1024))
    return (mixing / np.linalg.norm(mixing, axis=0)) @ dictionary, solution


def _sparco7(rng: np.random.Generator) -> _Problem:
    return np.linalg.qr(rng.standard_normal((2560, 600)))[0].T, _spikes(rng, 2560, rng.choice([-1.0, 1.0], 20))


def _staircase(size: int, normalised: bool) -> _Problem:
    """Sums of steps that give the "Blocks" test signal."""
    edges = np.array([0.10, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81])
    heights = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
    signal = (1 + np.sign(np.arange(1, size + 1)[:, None] / size - edges)) / 2 @ heights
    norms = np.sqrt(np.arange(size, 0, -1)) if normalised else 1
    return np.tri(size) / norms, np.diff(signal, prepend=0) * norms


_SHAPES = {"tall": (1000, 500), "square": (500, 500), "wide": (500, 1000)}
_MAKERS: dict[str, _Maker] = {
    **{f"gaussian_{name}": _gaussian(shape, 1) for name, shape in _SHAPES.items()},
    **{f"sparse_{name}": _gaussian(shape, 0.5) for name, shape in _SHAPES.items()},
    "bernoulli": _with_normal_solution(lambda rng: rng.integers(2, size=(500, 1000)).astype(float)),
    "dct": _with_normal_solution(lambda rng: _dct(1000)[:500]),
    "sparco3": lambda rng: _cosines_and_spikes(rng, {4: 4, 12: 2}, 120),
    "sparco5": _sparco5,
    "sparco7": _sparco7,
    "sparco9": lambda rng: _staircase(128, normalised=False),
    "sparco10": lambda rng: _staircase(1024, normalised=True),
    "sparco11": lambda rng: (rng.standard_normal((256, 1024)), _spikes(rng, 1024, rng.standard_normal(32))),
}
MATRICES = tuple(_MAKERS)
"""The names that `least_squares_problem` takes.

- `"gaussian_tall"`, `"gaussian_square"` and `"gaussian_wide"` are standard normal matrices of 1000 × 500, 500 × 500 and
  500 × 1000. In `"sparse_tall"`, `"sparse_square"` and `"sparse_wide"`, about half of those entries are zero.
- `"bernoulli"` has random zeros and ones, and `"dct"` is the first half of a cosine transform. Both are 500 × 1000.
- `"sparco3"`, `"sparco5"`, `"sparco7"`, `"sparco9"`, `"sparco10"` and `"sparco11"` follow the Sparco collection of
  sparse reconstruction problems.
"""


def least_squares_problem(name: str, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Makes one of the paper's 14 least-squares problems.

    Args:
        name: One of `MATRICES`.
        seed: The seed of its random entries.

    Returns:
        The triple `(A, b, solution)`, with `b = A @ solution`. Except in the Sparco problems, the solution is drawn
            from the standard normal distribution.

    Raises:
        ValueError: If there is no problem of that name.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> A, b, solution = ex.least_squares_problem("sparco11")
        >>> print(A.shape)
        (256, 1024)
    """
    if name not in _MAKERS:
        raise ValueError(f"`name` must be one of {', '.join(MATRICES)}, not {name!r}.")
    A, solution = _MAKERS[name](np.random.default_rng(seed))
    return A, A @ solution, solution
