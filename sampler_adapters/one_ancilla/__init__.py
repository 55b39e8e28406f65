"""The qubit-efficient protocol, whose bath is one qubit. Nothing here needs Qiskit."""

from sampler_adapters.bits import flip_events, flip_group
from sampler_adapters.one_ancilla.averaged import averaged_channel, one_ancilla_floor, run_settings
from sampler_adapters.one_ancilla.evolution import Evolution, OneAncilla
from sampler_adapters.one_ancilla.trajectories import one_ancilla_chain, one_ancilla_shots

__all__ = [
    "Evolution",
    "OneAncilla",
    "averaged_channel",
    "flip_events",
    "flip_group",
    "one_ancilla_chain",
    "one_ancilla_floor",
    "one_ancilla_shots",
    "run_settings",
]
