"""The paper's kernel G, from energy levels to quasi-frequencies."""

import numpy as np

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.arrays import Values

_CHUNK = 4096


class LevelKernel:
    """G(ω, ε) = γ(ω) Σ_ε' Normal(ω; ε' - ε, σ_E²) Tr(Π_ε') / d, and the statistics of ω that best tell levels apart.

    Attributes:
        energies: The distinct levels, with their `degeneracies`, `gibbs` probabilities and transition `rates`.
        omega: Quadrature nodes, or in the Davies limit the Bohr frequencies.
        densities: Each level's normalised record, as weights by node and level.
        strengths: The kernel's singular values, falling: how many spreads a statistic moves for a unit move of weights.
    """

    def __init__(self, lindbladian: Lindbladian) -> None:
        _check_uniform_prior(lindbladian)
        energies = lindbladian.energies
        self._sigma_e, self._center, self._scale = lindbladian.sigma_e, lindbladian.center, np.abs(energies).max()
        level = np.cumsum(np.diff(energies, prepend=-np.inf) > 1e-11 * self._scale) - 1
        if not level[-1]:
            raise InvalidInputError("the Hamiltonian has one level, so there is nothing to fit", field="hamiltonian")
        self.degeneracies = np.bincount(level)
        self.energies: Values = np.bincount(level, energies) / self.degeneracies
        self.gibbs: Values = np.asarray(np.bincount(level, lindbladian.gibbs_weights), float)
        states = (np.diag((level == at) / size) for at, size in enumerate(self.degeneracies))
        weights = np.maximum([lindbladian.jumps.record(state) for state in states], 0).T
        self.rates: Values = weights.sum(axis=0)
        if not self.rates.min() > 1e-300:
            raise InvalidInputError("a level makes no transitions, so no record shows it; lower beta", field="beta")
        self.omega: Values = lindbladian.jumps.offsets + self._center
        self.densities: Values = weights / self.rates

        mixed, scores = self.densities.mean(axis=1), self._scores(self.omega)
        _, values, axes = np.linalg.svd(np.sqrt(mixed)[:, None] * (scores - mixed @ scores), full_matrices=False)
        self.strengths: Values = values[: len(self.energies) - 1]
        self._axes = axes.T
        self._spread = float(np.sqrt(mixed @ (self.omega - self._center) ** 2))

    def statistics(self, omega: Values, directions: int) -> Values:
        """By event: one for each of the strongest directions, then u and u², which show up a wrong model."""
        axes = self._axes[:, :directions] / self.strengths[:directions]
        scores = [self._scores(omega[at : at + _CHUNK]) @ axes for at in range(0, len(omega), _CHUNK)]
        u = (omega.clip(self.omega.min(), self.omega.max()) - self._center) / self._spread
        return np.column_stack([np.concatenate(scores), u, u * u])

    def _scores(self, omega: Values) -> Values:
        """Each level's density over the mean of all, in which γ cancels."""
        detuning = np.abs(omega[:, None, None] - (self.energies - self.energies[:, None]))
        nearest = detuning.min(axis=(1, 2), keepdims=True)
        if self._sigma_e:
            lines = np.exp((nearest - detuning) * (nearest + detuning) / (2 * self._sigma_e**2))
        elif nearest.max() > 1e-5 * self._scale:
            raise InvalidInputError(
                f"omega = {omega[nearest.argmax()]:.6g} is no Bohr frequency of this Hamiltonian, as σ_E = 0 needs"
            )
        else:
            lines = (detuning <= nearest + 1e-10 * self._scale).astype(float)
        densities = lines @ self.degeneracies / self.rates
        return np.asarray(densities / densities.mean(axis=1, keepdims=True))


def _check_uniform_prior(lindbladian: Lindbladian) -> None:
    """Σ A†XA ∝ Tr(X) for every X just when the couplings, as vectors, resolve the identity."""
    vectors = lindbladian.system.couplings.reshape(len(lindbladian.couplings), -1)
    if len(vectors) >= vectors.shape[1]:
        frame = vectors.conj().T @ vectors
        scale = frame[0, 0].real
        if scale > 0 and np.abs(frame - scale * np.eye(len(frame))).max() <= 1e-6 * scale:
            return
    raise InvalidInputError(
        "the couplings are not a uniform prior, Σ A†XA ∝ Tr(X), so the record does not fix the energy distribution; "
        "sample and fit with all Pauli strings (--couplings uniform)",
        field="couplings",
    )
