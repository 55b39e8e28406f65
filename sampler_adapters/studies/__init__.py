"""Calibration, the energy distribution, and the paper's experiments."""

from sampler_adapters.studies.calibration import Calibration, calibrate
from sampler_adapters.studies.energy_fit import EnergyDistribution, energy_distribution
from sampler_adapters.studies.relaxing import RelaxationTable, relax
from sampler_adapters.studies.settled import record_covariance

__all__ = [
    "Calibration",
    "EnergyDistribution",
    "RelaxationTable",
    "calibrate",
    "energy_distribution",
    "record_covariance",
    "relax",
]
