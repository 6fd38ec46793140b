"""Where a run stands. One int32 holds a `Phase` while it is in progress, and a `Status` once it has ended."""

import enum
from typing import Any, NamedTuple

import numpy as np

from badag_jax._src.utils.pytrees import Parts


class Status(enum.IntEnum):
    """Why a run stopped. A solution's `status` is an integer array that compares equal to one of these.

    Attributes:
        CONVERGED: The tolerance was met or, if none was given, a check of the curvature has found a minimum.
        MAX_STEPS: The run used all its steps.
        NOT_FINITE: A test found NaN or infinity in x, the gradient or the value.
        TIME_LIMIT: The time was up.
        INTERRUPTED: Ctrl-C was pressed.
        STALLED: More steps would be of no use, for a reason that the printed solution gives.
        EARLY_STOPPED: The `patience` of `EarlyStopping` ran out.

    Examples:
        >>> import badag_jax as bj
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], max_steps=3)
        >>> print(bj.Status(int(sol.status)).name)
        MAX_STEPS
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NOT_FINITE = 2
    TIME_LIMIT = 3
    INTERRUPTED = 4
    STALLED = 5
    EARLY_STOPPED = 6


class Phase(enum.IntEnum):
    """A phase says what a run does next. Checkpoints hold these values, which are negative while the loop has work."""

    RUNNING = -1
    """The run takes the steps up to its next test."""
    STARTING = -2
    """The run is tested where it stands."""
    REJOINING = -3
    """The run has its lost cache rebuilt."""
    ROLLED_BACK = -4
    """It went non-finite and is back at its last check: be evaluated there afresh, and end."""
    PROPOSED = 100
    """It may have ended, and waits for the check of a minimum."""


class Stall(enum.IntEnum):
    """A stall says why a method finds further steps of no use. States hold these values."""

    NONE = 0
    FLOOR = 1
    """f is smooth, and x is as near to the answer as rounding allows."""
    KINK = 2
    NOISE = 3
    ROUGH = 4
    """The gradient's own error, which is far above the rounding of x, is as large as the gradient."""
    FLOOR_OF_16_BITS = 5
    """x is at the floor, but has so few digits that this holds everywhere in a narrow valley."""
    SHORT_STEPS = 6
    """The steps are lost to rounding, although x has not settled."""
    NOT_FINITE = 7
    """x is at the edge of the region where f and its gradient are finite."""


class Diagnosis(enum.IntEnum):
    """The check of a minimum finds one of these. States of `LBFGS` hold them in the place of a `Stall`."""

    NONE = 0
    LOWER_POINT = 10
    """x is no minimum, since a Newton step lowers f."""
    MINIMUM = 11
    LIMITED_BY_DTYPE = 12
    """x is a minimum, but rounding moves it far."""
    FLAT = 13
    """f no longer falls, and has no curvature in some directions."""
    NO_DESCENT = 14
    """x is not stationary, but no step lowers f."""
    NO_MINIMUM = 15
    """f has a slope that no curvature ends."""
    ROUGH = 16
    """The gradient's own error hides where the minimum is."""
    NOT_STATIONARY = 17
    """The gradient is neither small nor rounding error."""


class Progress(NamedTuple):
    """This is all that is known of a run's answer. The method begins it, the loop adds to it, and `stopping` judges."""

    answer: Parts
    """`answer` is the point to test and to report. The state's x may be only a trial."""
    value: Any = np.nan
    gradient: Parts | None = None
    estimated: bool = False
    """`estimated` is true if the gradient is a mean over many draws, and not an evaluation at the answer."""
    reliable: Any = True
    """`reliable` is true if the gradient can be tested. A single noisy one can be small by chance."""
    optimality: Any = np.nan
    """`optimality` is ‖prox(x - g) - x‖, which `tol` tests."""
    slope: Any = np.nan
    """`slope` is the optimality in proportion to f, which `rtol` tests."""
    finite: Any = True
    """`finite` is true if the state holds no NaN or infinity."""
    settled: Any = None
    """`settled` is true if x has stopped moving, and `None` if the method does not judge that."""
    waits: bool = False
    """`waits` is true if a run that meets `rtol` goes on until x has settled, however long that takes."""
    diverging: Any = False
    """`diverging` is true if x keeps taking long steps."""
    crawling: Any = False
    """A run is `crawling` if it has gone down one slope for so long that waiting is of no use."""
    stall: Any = 0
    """`stall` is a `Stall`."""
    diagnosis: Any = 0
    """`diagnosis` is a `Diagnosis`."""
    at_rest: Any = False
    """`at_rest` is true if x looks stationary although its slope is not small beside the first."""
    skipped: Any = 0
    """So many gradients were not finite, and were left out."""
