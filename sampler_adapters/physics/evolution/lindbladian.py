"""The generator of the paper's Gibbs sampler."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import record_moments
from sampler_adapters.physics.evolution.expansion import Expansion
from sampler_adapters.physics.evolution.jumps import DaviesJumps, FilteredJumps
from sampler_adapters.physics.evolution.transition_rates import Rate, check_reflection, metropolis
from sampler_adapters.physics.numerics import Operators
from sampler_adapters.physics.operators.system import System


class Lindbladian:
    """L(ρ) = -i[B, ρ] + Σ_a ∫ dω γ(ω) Â_a(ω) ρ Â_a(ω)† - {R, ρ} / 2, the paper's Eq. (5).

    Every operator and state is a matrix in the energy eigenbasis.

    Args:
        system: The Hamiltonian and its couplings.
        beta: The inverse temperature.
        sigma_e: The width σ_E of the frequency filter. 0 is the Davies limit.
        rate: γ. The default is Metropolis.

    Attributes:
        center: C = -β σ_E² / 2, about which omega is symmetric in equilibrium.
        energies: The eigenvalues of H, rising.
        eigenvectors: The eigenvectors of H in the computational basis, as columns.
        couplings: The operators A_a.
        gibbs_weights: The Gibbs state's diagonal.
        gibbs_energy: Tr(H ρ_β).
        jumps: The operators √γ(ω) Â_a(ω), in a compact form that is not part of the public API.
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
    def __init__(self, system: System, *, beta: float, sigma_e: float = 1.0, rate: Rate | None = None) -> None:
        _check(beta, sigma_e)
        self.system = system
        self.beta = float(beta)
        self.sigma_e = float(sigma_e)
        self.rate = rate or metropolis()
        self.center = 0.0 - self.beta * self.sigma_e**2 / 2
        self.energies, self.eigenvectors = np.linalg.eigh(system.hamiltonian)
        self.couplings: Operators = self.eigenvectors.conj().T @ system.couplings @ self.eigenvectors
        bohr_frequencies = self.energies[:, None] - self.energies

        # An infinite product is harmless here: exp and tanh have the right limits.
        with np.errstate(over="ignore"):
            exponents = self.beta * bohr_frequencies
        boltzmann = np.exp(-exponents[:, 0])
        self.gibbs_weights: NDArray[np.float64] = boltzmann / boltzmann.sum()
        self.gibbs_energy = float(self.gibbs_weights @ self.energies)

        self.jumps: FilteredJumps | DaviesJumps
        if self.sigma_e:
            expansion = Expansion(bohr_frequencies, beta=self.beta, sigma_e=self.sigma_e, rate=self.rate)
            self.jumps = FilteredJumps(self.couplings, bohr_frequencies, expansion)
        else:
            self.jumps = DaviesJumps(self.couplings, self.energies, beta=self.beta, rate=self.rate)
        if self.rate.name == "custom":
            check_reflection(self.rate, np.abs(self.jumps.offsets), self.beta, self.center)
        self.label_rates: Operators = self.jumps.rate_operators()
        self.rate_operator: Operators = self.label_rates.sum(axis=0)
        # In the Davies limit R commutes with H, and B vanishes.
        tilt = np.tanh(exponents / 4) if self.sigma_e else 0.0
        self.coherent_term: NDArray[np.complex128] = np.asarray(0.5j * tilt * self.rate_operator, complex)
        self.transition_rate = float(self.gibbs_weights @ self.rate_operator.diagonal().real)

    def apply(self, state: Operators) -> Operators:
        """L(ρ), for a Hermitian ρ."""
        drift = (-1j * self.coherent_term - self.rate_operator / 2) @ state
        return np.asarray(self.jumps.transfer(state) + drift + drift.conj().T)

    @property
    def gibbs_state(self) -> Operators:
        """ρ_β. Like a starting state, and unlike the operators here, it is in the computational basis."""
        return np.asarray(self.eigenvectors * self.gibbs_weights @ self.eigenvectors.conj().T)

    @property
    def marginal_covariance(self) -> NDArray[np.float64]:
        """Λ*, the covariance of (ω, (ω - C)³) in equilibrium."""
        weights = self.jumps.record(np.diag(self.gibbs_weights))
        if not weights.sum() > 1e-300:
            raise InvalidInputError(
                "the Gibbs state makes no transitions, so it has no record; lower beta", field="beta"
            )
        return record_moments(self.jumps.offsets, weights, 0.0)[1]

    def equilibrium_density(self, omega: ArrayLike) -> NDArray[np.float64]:
        """π(ω) at some points. In the Davies limit it is the probability of each, 0 off the Bohr frequencies."""
        u = np.asarray(omega, float) - self.center
        if isinstance(self.jumps, DaviesJumps):
            matches = np.isclose(u[..., None], self.jumps.offsets, rtol=0, atol=1e-9 * np.abs(self.energies).max())
            return np.asarray(matches @ self.jumps.record(np.diag(self.gibbs_weights)) / self.transition_rate)
        strengths = ((np.abs(self.couplings) ** 2).sum(axis=0) * self.gibbs_weights).ravel()
        frequencies = (self.energies[:, None] - self.energies).ravel()
        log_rates = self.rate.log(u.ravel(), self.beta, self.center)
        values = [
            strengths @ np.exp(log_rate - ((self.center + point - frequencies) / self.sigma_e) ** 2 / 2)
            for point, log_rate in zip(u.ravel(), log_rates, strict=True)
        ]
        return np.reshape(values, u.shape) / (self.sigma_e * math.sqrt(2 * math.pi) * self.transition_rate)

    @property
    def settings(self) -> dict[str, Any]:
        """The fields of `RunConfig` that this sampler fixes: its target, its labels and its rate."""
        settings = {"beta": self.beta, "sigma_e": self.sigma_e, "labels": self.system.labels, "rate": self.rate.name}
        if self.rate.name != "custom":
            return settings | {"rate_width": self.rate.width}
        if not self.sigma_e:
            # Any value serves: with no exchange omega is always 0, which the monitor sees for itself.
            return settings | {"no_exchange_variance": float(np.finfo(float).tiny)}
        frozen = Expansion(np.zeros(1), beta=self.beta, sigma_e=self.sigma_e, rate=self.rate)
        variance = (frozen.weights * frozen.basis[..., 0] ** 2 * frozen.nodes**2).sum()
        return settings | {"no_exchange_variance": float(variance)}


def _check(beta: float, sigma_e: float) -> None:
    if not isinstance(beta, Real) or not 0 <= beta < math.inf:
        raise InvalidInputError(f"beta is {beta!r}; it must be a finite number, 0 or more", field="beta")
    # The upper limit keeps omega within what an event can hold.
    if not isinstance(sigma_e, Real) or not (sigma_e == 0 or 1e-30 <= sigma_e <= 1e30):
        raise InvalidInputError(f"sigma_e is {sigma_e!r}; it must be 0, or from 1e-30 to 1e30", field="sigma_e")
    if math.isinf(float(beta) * float(sigma_e) ** 2):
        raise InvalidInputError(f"beta is {beta:g}, so large that beta * sigma_e² overflows", field="beta")
