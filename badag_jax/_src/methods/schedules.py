"""A learning rate that is a function of the step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import users_flags
from badag_jax._src.tracing.traced import Traced, Tracing
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Record

HOW_IT_IS_CALLED = (
    "A function as `learning_rate` is a schedule. It is called with the number of the step and traced by JAX, so "
    "branch with `jnp.where` or `optax.join_schedules`."
)


class RateSchedule(Record):
    function: Callable[[jax.Array], jax.Array]
    """A `Traced`, once a call has begun. The cells of a grid share its program."""

    def __reduce__(self) -> Any:
        raise TypeError("A schedule is a function, so a method or a state with one cannot be pickled. Use `bj.save`.")

    def __deepcopy__(self, memo: Any) -> "RateSchedule":
        """It never changes."""
        return self

    def __repr__(self) -> str:
        return "schedule"

    def traced(self) -> "RateSchedule":
        if isinstance(self.function, Traced):
            return self

        def rate(step: jax.Array) -> jax.Array:
            with users_flags(), noting(HOW_IT_IS_CALLED):
                found = self.function(step)
            found = jnp.asarray(found) if isinstance(found, np.ndarray | np.generic) else found
            return inputs.as_value(found, "learning_rate(step)").astype(default_float())

        trace = Tracing(self.function, None, "learning_rate", every_number=True)
        return RateSchedule(function=trace(rate, jax.ShapeDtypeStruct((), np.int32))[0])

    def __call__(self, step: Any) -> jax.Array:
        """A rate below zero would climb, and becomes NaN."""
        rate = self.function(jnp.asarray(step, np.int32))
        return jnp.where(rate < 0, jnp.nan, rate)
