"""Where a run stands. One int32 holds a `Phase` while it is in progress, and a `Status` once it has ended."""

import enum


class Status(enum.IntEnum):
    """Why a run stopped."""

    CONVERGED = 0
    MAX_STEPS = 1
    NOT_FINITE = 2
    TIME_LIMIT = 3
    INTERRUPTED = 4
    STALLED = 5


class Phase(enum.IntEnum):
    """What a run does next. The values are negative, and checkpoints hold them."""

    RUNNING = -1
    """Take the steps up to the next check."""
    STARTING = -2
    """Be checked where it stands."""
    REJOINING = -3
    """Have its lost cache rebuilt, which does not count as a check."""
    ROLLED_BACK = -4
    """It went non-finite and is back at its last check: be evaluated there afresh, and end."""


class Stall(enum.IntEnum):
    """Why a method finds further steps of no use. States hold these values."""

    NONE = 0
    FLOOR = 1
    """f is smooth, and x is as near to the answer as rounding allows."""
    KINK = 2
    NOISE = 3
    ROUGH = 4
    """The gradient's own error, which is far above the rounding of x, is as large as the gradient."""
