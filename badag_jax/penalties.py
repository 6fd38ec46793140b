"""Non-smooth penalties, for the `penalty` argument."""

from badag_jax._src.penalties.base import Penalty
from badag_jax._src.penalties.groups import GroupL1, Simplex
from badag_jax._src.penalties.separable import L1, MCP, ElasticNet

__all__ = ["L1", "MCP", "ElasticNet", "GroupL1", "Penalty", "Simplex"]
