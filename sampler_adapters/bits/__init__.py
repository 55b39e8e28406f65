"""From measured bits to events, for any vendor. Nothing here needs Qiskit."""

from sampler_adapters.bits.decoder import decode_bits
from sampler_adapters.bits.energy import EnergyReadout
from sampler_adapters.bits.fields import BitField
from sampler_adapters.bits.flips import flip_events, flip_group
from sampler_adapters.bits.manifest import Condition, Manifest, Schedule
from sampler_adapters.bits.packed import PackedRounds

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
