"""The generator of the paper's Gibbs sampler."""

import math
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.physics.expansion import Expansion
from sampler_adapters.physics.system import System

MAX_JUMP_BYTES = 2 * 2**30


class Lindbladian:
    """L(ρ) = -i[B, ρ] + Σ_a ∫ dω γ(ω) Â_a(ω) ρ Â_a(ω)† - {R, ρ} / 2, with the Metropolis rate γ.

    Every operator is a matrix in the energy eigenbasis.

    Args:
        system: The Hamiltonian and its couplings.
        beta: The inverse temperature.
        sigma_e: The width σ_E of the frequency filter.

    Attributes:
        center: C = -β σ_E² / 2, about which omega is symmetric in equilibrium.
        energies: The eigenvalues of H, rising.
        eigenvectors: Their eigenvectors in the computational basis, as columns.
        gibbs_weights: The Gibbs state's diagonal.
        gibbs_energy: Its energy.
        expansion: The functions u_k(ω).
        jumps: The operators L_ak in √γ(ω) Â_a(ω) = Σ_k u_k(ω) L_ak, by a and k.
        label_rates: R_a = ∫ dω γ(ω) Â_a(ω)† Â_a(ω), by a.
        rate_operator: R = Σ_a R_a.
        coherent_term: B.
        transition_rate: The Gibbs state's transitions per unit of Lindblad time.

    >>> from sampler_adapters.physics import ising
    >>> lindbladian = Lindbladian(ising(3), beta=1)
    >>> lindbladian.center, round(lindbladian.gibbs_energy, 4), round(lindbladian.transition_rate, 4)
    (-0.5, -0.4793, 0.53)
    """

    @single_thread
    def __init__(self, system: System, *, beta: float, sigma_e: float = 1.0) -> None:
        _check(beta, sigma_e)
        self.system = system
        self.beta = float(beta)
        self.sigma_e = float(sigma_e)
        self.center = 0.0 - self.beta * self.sigma_e**2 / 2
        self.energies, self.eigenvectors = np.linalg.eigh(system.hamiltonian)
        bohr_frequencies = self.energies[:, None] - self.energies

        # An infinite product is harmless here: exp and tanh have the right limits.
        with np.errstate(over="ignore"):
            exponents = self.beta * bohr_frequencies
        boltzmann = np.exp(-exponents[:, 0])
        self.gibbs_weights: NDArray[np.float64] = boltzmann / boltzmann.sum()
        self.gibbs_energy = float(self.gibbs_weights @ self.energies)

        self.expansion = Expansion(bohr_frequencies, beta=self.beta, sigma_e=self.sigma_e)
        self.jumps = self._expand_jumps(bohr_frequencies)
        stacks = self.jumps.reshape(len(self.jumps), -1, system.dimension)
        self.label_rates: NDArray[np.complex128] = np.array([stack.conj().T @ stack for stack in stacks])
        self.rate_operator: NDArray[np.complex128] = self.label_rates.sum(axis=0)
        self.coherent_term: NDArray[np.complex128] = 0.5j * np.tanh(exponents / 4) * self.rate_operator
        self.transition_rate = float(self.gibbs_weights @ self.rate_operator.diagonal().real)

    def _expand_jumps(self, bohr_frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        size = 16 * self.system.couplings.size * self.expansion.rank
        if size > MAX_JUMP_BYTES:
            raise InvalidInputError(
                f"the jump operators need {size / 2**30:.1f} GiB of memory at sigma_e = {self.sigma_e:g}, and the "
                f"limit is {MAX_JUMP_BYTES // 2**30}; raise sigma_e or take a smaller system",
                field="sigma_e",
            )
        couplings = self.eigenvectors.conj().T @ self.system.couplings @ self.eigenvectors
        # Row by row, since all d² frequencies at all nodes would outweigh the result.
        coefficients = np.stack([self.expansion.coefficients(row) for row in bohr_frequencies], axis=1)
        return np.asarray(couplings.astype(complex)[:, None] * coefficients)


def _check(beta: float, sigma_e: float) -> None:
    if not isinstance(beta, Real) or not 0 <= beta < math.inf:
        raise InvalidInputError(f"beta is {beta!r}; it must be a finite number, 0 or more", field="beta")
    # The upper limit keeps omega within what an event can hold.
    if not isinstance(sigma_e, Real) or not 1e-30 <= sigma_e <= 1e30:
        raise InvalidInputError(f"sigma_e is {sigma_e!r}; it must be positive, from 1e-30 to 1e30", field="sigma_e")
    if math.isinf(float(beta) * float(sigma_e) ** 2):
        raise InvalidInputError(f"beta is {beta:g}, so large that beta * sigma_e² overflows", field="beta")
