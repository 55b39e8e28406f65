"""Pure-state trajectories of the weak-measurement Gibbs sampler."""

from sampler_adapters.simulator.chain import Chain, simulate_chain

__all__ = ["Chain", "simulate_chain"]
