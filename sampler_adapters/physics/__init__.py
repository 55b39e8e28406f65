"""Small quantum systems, and the Lindbladian that drives them to their Gibbs state."""

from sampler_adapters.physics.lindbladian import Lindbladian
from sampler_adapters.physics.models import fully_connected, ising
from sampler_adapters.physics.system import System

__all__ = ["Lindbladian", "System", "fully_connected", "ising"]
