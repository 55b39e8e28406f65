"""The paper's formulas as written, on a fine grid of omega. Slow, and shares no arithmetic with the product."""

import numpy as np
from scipy.linalg import expm

from sampler_adapters.physics import System


def dagger(matrices):
    return matrices.conj().mT


def random_system(dimension, seed):
    """A complex Hamiltonian with no symmetry, and couplings of which two are not Hermitian."""
    rng = np.random.default_rng(seed)
    first, second, third = rng.standard_normal((3, dimension, 2 * dimension)).view(complex)
    couplings = np.array([second + dagger(second), third, dagger(third)])
    couplings /= np.sqrt(np.linalg.norm((dagger(couplings) @ couplings).sum(axis=0), 2))
    return System((first + dagger(first)) / np.sqrt(8 * dimension), couplings, ["hermitian", "up", "down"])


class LiteralLindbladian:
    """Everything is in the computational basis. `jumps[a, n]` is √(γ(ω_n) dω) Â_a(ω_n)."""

    def __init__(self, system, beta, sigma_e, spacing=0.002):
        energies, vectors = np.linalg.eigh(system.hamiltonian)
        bohr = np.subtract.outer(energies, energies)
        self.center = -beta * sigma_e**2 / 2
        cells = int((bohr.max() / sigma_e + 8) / spacing)
        self.omega = self.center + (np.arange(-cells, cells) + 0.5) * spacing * sigma_e
        omega = self.omega[:, None, None]
        rate = np.exp(-beta * np.maximum(omega - self.center, 0))
        window = np.exp(-((omega - bohr) ** 2) / (4 * sigma_e**2)) / np.sqrt(sigma_e * np.sqrt(2 * np.pi))
        filtered = (dagger(vectors) @ system.couplings @ vectors)[:, None] * window
        self.jumps = np.sqrt(rate * spacing * sigma_e) * (vectors @ filtered @ dagger(vectors))
        self.rate_operator = (dagger(self.jumps) @ self.jumps).sum(axis=(0, 1))
        parts = dagger(vectors) @ self.rate_operator @ vectors
        self.coherent_term = vectors @ (0.5j * np.tanh(beta * bohr / 4) * parts) @ dagger(vectors)

    def step(self, delta, weights=1.0):
        """One step, as a matrix on flattened density matrices. `weights[a, n]` multiplies that transition's branch."""
        dimension = len(self.rate_operator)
        one = np.eye(dimension)
        decay = one - (1 - np.sqrt(1 - delta)) * self.rate_operator
        remainder = one - dagger(decay) @ decay - delta * self.rate_operator
        weighted = np.asarray(weights)[..., None, None] * self.jumps
        transitions = delta * np.einsum("anij,ankl->ikjl", weighted, self.jumps.conj(), optimize=True)
        channel = (
            np.kron(decay, decay.conj())
            + transitions.reshape(dimension**2, -1)
            + np.outer(one / dimension, remainder.T)
        )
        coherent = expm(-1j * delta * self.coherent_term)
        return np.kron(coherent, coherent.conj()) @ channel
