"""Small quantum systems, the Lindbladian that drives them to their Gibbs state, and its exact evolution."""

from sampler_adapters.physics.evolution.dynamics import Floor
from sampler_adapters.physics.evolution.lindbladian import Lindbladian
from sampler_adapters.physics.evolution.relaxation import Relaxation
from sampler_adapters.physics.evolution.transition_rates import (
    Rate,
    custom_rate,
    gaussian,
    gaussian_mixture,
    glauber,
    metropolis,
)
from sampler_adapters.physics.operators.hamiltonian import Hamiltonian
from sampler_adapters.physics.operators.models import fully_connected, ising, mixed_field_ising, xxz
from sampler_adapters.physics.operators.paulis import local_couplings, pauli_sum, uniform_couplings
from sampler_adapters.physics.operators.system import System
from sampler_adapters.physics.parsers.files import read_system
from sampler_adapters.physics.parsers.objects import as_hamiltonian
from sampler_adapters.physics.starts import Start

__all__ = [
    "Floor",
    "Hamiltonian",
    "Lindbladian",
    "Rate",
    "Relaxation",
    "Start",
    "System",
    "as_hamiltonian",
    "custom_rate",
    "fully_connected",
    "gaussian",
    "gaussian_mixture",
    "glauber",
    "ising",
    "local_couplings",
    "metropolis",
    "mixed_field_ising",
    "pauli_sum",
    "read_system",
    "uniform_couplings",
    "xxz",
]
