"""System-bath rounds: any number of ancillas, each coupled to the system by a pulse, then measured and reset."""

from sampler_adapters.bath.rounds import (
    FixedSplitting,
    FlatPulse,
    GaussianPulse,
    GaussianSplittings,
    Pulse,
    Rounds,
    ShapedPulse,
    Splittings,
    UniformSplittings,
)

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
