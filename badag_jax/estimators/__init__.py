"""scikit-learn estimators on `Accelerated`. They need the `estimators` extra."""

from badag_jax._src.storage import earlier as _earlier
from badag_jax._src.utils.extras import need as _need

_need("sklearn", "estimators")

from badag_jax.estimators._classifier import LogSumClassifier  # noqa: E402
from badag_jax.estimators._nmf import RobustNMF  # noqa: E402

_earlier.add_parameters(LogSumClassifier, class_weight=None, warm_start=False, verbose=False)
_earlier.add_parameters(RobustNMF, verbose=False)

__all__ = ["LogSumClassifier", "RobustNMF"]
