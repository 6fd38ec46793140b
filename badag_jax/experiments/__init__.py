"""The parts of the paper's experiments, for use on any problem. Loaders and plots need the `experiments` extra."""

from badag_jax.experiments.baselines import multiplicative_updates
from badag_jax.experiments.convergence import plot_convergence
from badag_jax.experiments.datasets import DATASETS, DatasetNotFound, load_classification, load_faces
from badag_jax.experiments.matrices import MATRICES, least_squares_problem
from badag_jax.experiments.plots import plot_images, plot_profiles
from badag_jax.experiments.preparation import scale_and_split, unit_start, whiten_pixels
from badag_jax.experiments.profiles import cost, performance_profile, solve_within
from badag_jax.experiments.summaries import summary

__all__ = [
    "DATASETS",
    "MATRICES",
    "DatasetNotFound",
    "cost",
    "least_squares_problem",
    "load_classification",
    "load_faces",
    "multiplicative_updates",
    "performance_profile",
    "plot_convergence",
    "plot_images",
    "plot_profiles",
    "scale_and_split",
    "solve_within",
    "summary",
    "unit_start",
    "whiten_pixels",
]
