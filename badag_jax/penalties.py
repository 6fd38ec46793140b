"""Non-smooth penalties, for the `penalty` argument."""

from badag_jax._src.parts.penalties.base import Penalty
from badag_jax._src.parts.penalties.groups import GroupL1, Simplex
from badag_jax._src.parts.penalties.separable import L1, MCP, ElasticNet

__all__ = ["L1", "MCP", "ElasticNet", "GroupL1", "Penalty", "Simplex"]
