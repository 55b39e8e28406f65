"""Small quantum systems, the Lindbladian that drives them to their Gibbs state, and its exact evolution."""

from sampler_adapters.physics.files import read_system
from sampler_adapters.physics.floor import Floor
from sampler_adapters.physics.hamiltonian import Hamiltonian
from sampler_adapters.physics.lattices import mixed_field_ising, xxz
from sampler_adapters.physics.lindbladian import Lindbladian
from sampler_adapters.physics.models import fully_connected, ising
from sampler_adapters.physics.operators import as_hamiltonian
from sampler_adapters.physics.paulis import local_couplings, pauli_sum, uniform_couplings
from sampler_adapters.physics.rates import Rate, custom_rate, gaussian, gaussian_mixture, glauber, metropolis
from sampler_adapters.physics.relaxation import Relaxation
from sampler_adapters.physics.starts import Start
from sampler_adapters.physics.system import System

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
