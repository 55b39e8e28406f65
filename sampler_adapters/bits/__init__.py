"""From measured bits to events, for any vendor. Nothing here needs Qiskit."""

from sampler_adapters.bits.decoder import decode_bits
from sampler_adapters.bits.flips import flip_events, flip_group
from sampler_adapters.bits.manifest import BitField, Condition, Manifest, Schedule

__all__ = ["BitField", "Condition", "Manifest", "Schedule", "decode_bits", "flip_events", "flip_group"]
