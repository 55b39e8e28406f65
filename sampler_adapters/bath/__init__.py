"""System-bath rounds: any number of ancillas, each coupled to the system by a pulse, then measured and reset."""

from sampler_adapters.bath.pulses import FlatPulse, GaussianPulse, Pulse, ShapedPulse
from sampler_adapters.bath.rounds import Rounds
from sampler_adapters.bath.splittings import FixedSplitting, GaussianSplittings, Splittings, UniformSplittings

__all__ = [
    "FixedSplitting",
    "FlatPulse",
    "GaussianPulse",
    "GaussianSplittings",
    "Pulse",
    "Rounds",
    "ShapedPulse",
    "Splittings",
    "UniformSplittings",
]
