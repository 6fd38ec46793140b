"""The mean over the seeds, and how far it can be trusted."""

import numpy as np

from badag_jax._src.utils.extras import need

CONFIDENCE = 0.95


def mean_and_interval(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along the first axis: the mean and the ends of Student's interval, which are NaN for a single sample."""
    samples = np.asarray(samples, float)
    count = len(samples)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = samples.mean(axis=0).clip(samples.min(axis=0), samples.max(axis=0))  # Equal samples get no interval.
        error = np.sqrt(np.sum((samples - mean) ** 2, axis=0) / (count - 1) / count)
        reach = need("scipy.special", "experiments").stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error
        return mean, mean - reach, mean + reach
