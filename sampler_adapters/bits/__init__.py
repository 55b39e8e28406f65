"""From measured bits to events, for any vendor. Nothing here needs Qiskit."""

from sampler_adapters.bits.decoder import decode_bits
from sampler_adapters.bits.flips import flip_events, flip_group
from sampler_adapters.bits.manifest import BitField, Condition, EnergyReadout, Manifest, PackedRounds, Schedule

__all__ = [
    "BitField",
    "Condition",
    "EnergyReadout",
    "Manifest",
    "PackedRounds",
    "Schedule",
    "decode_bits",
    "flip_events",
    "flip_group",
]
