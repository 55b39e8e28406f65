"""Pure-state trajectories of the weak-measurement Gibbs sampler."""

from sampler_adapters.simulator.chain import Chain, simulate_chain
from sampler_adapters.simulator.ensemble import simulate_shots
from sampler_adapters.simulator.floor import simulator_floor
from sampler_adapters.simulator.settings import simulator_settings

__all__ = ["Chain", "simulate_chain", "simulate_shots", "simulator_floor", "simulator_settings"]
