"""Pure-state trajectories of the weak-measurement Gibbs sampler."""

from sampler_adapters.simulator.floor import simulator_floor
from sampler_adapters.simulator.sampling import Chain, simulate_chain, simulate_shots, simulator_settings

__all__ = ["Chain", "simulate_chain", "simulate_shots", "simulator_floor", "simulator_settings"]
