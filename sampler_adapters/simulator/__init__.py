"""Pure-state trajectories of the weak-measurement Gibbs sampler."""

from sampler_adapters.simulator.chain import Chain, simulate_chain
from sampler_adapters.simulator.ensemble import simulate_shots

__all__ = ["Chain", "simulate_chain", "simulate_shots"]
