"""The paper's one-ancilla round: its parameters, and what it does to the system and the ancilla."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.bath import GaussianPulse, Rounds
from sampler_adapters.bath.rounds import balanced_prior, checked_slices
from sampler_adapters.physics import System
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.numerics import checked_number


class OneAncilla(Rounds):
    """A round evolves under H - Ω Z / 2 + α f(t) (A ⊗ |1⟩⟨0| + A† ⊗ |0⟩⟨1|), from -T to T.

    Args:
        beta: The inverse temperature.
        envelope_width: σ, in f(t) ∝ exp(-t² / 4σ²). The frequency resolution σ_E is 1 / 2σ.
        strength: α.
        rate_width: σ_γ, the standard deviation of Ω. By default √(2 / max(β, 1)), which keeps the prior's center
            near -1 however cold the system.
        cutoff: T / σ.

    Attributes:
        center: C = -β / 8σ².
        prior_center: The mean of Ω, the paper's -x, which detailed balance fixes.

    >>> protocol = OneAncilla(beta=1, envelope_width=1, rate_width=1.5)
    >>> protocol.center, protocol.prior_center
    (-0.125, -1.25)
    """

    def __init__(
        self,
        *,
        beta: float,
        envelope_width: float = 2.0,
        strength: float = 0.5,
        rate_width: float | None = None,
        cutoff: float = 5.0,
    ) -> None:
        self.envelope_width = checked_number("envelope_width", envelope_width, 1e-9)
        self.cutoff = checked_number("cutoff", cutoff, 1)
        pulse = GaussianPulse(2 * self.cutoff * self.envelope_width, strength, self.envelope_width)
        prior = balanced_prior(beta, self.envelope_width, rate_width)
        super().__init__(beta=beta, shape=pulse, splittings=prior)
        self.strength, self.rate_width, self.prior_center = pulse.strength, prior.width, prior.center
        self.center = 0.0 - self.beta / (8 * self.envelope_width**2)

    def __str__(self) -> str:
        return f"σ = {self.envelope_width:g}, α = {self.strength:g}, σ_γ = {self.rate_width:g}, T = {self.cutoff:g}σ"


Amplitudes = NDArray[np.complex128]

# In labels × slices² × dimension³. The defaults take 7e8 at 4 qubits, a few seconds, and ten times that at 5.
_MOST_TABLE_WORK = 1.5e9
# The averaged channel has dimension⁴ entries.
_LARGEST_TABLE = 16


class Evolution:
    """A round's time-dependent evolution, to all orders in α, with free evolution and coupling taking turns.

    A round couples through √L A_a, for one of the system's L couplings, so that the average is over the same A_a as
    the Lindbladian's sum. For the built-in models that is a bare X_i or Z_i.

    Amplitudes are right up to a phase for each pair of ancilla bits, which nothing can observe. The coupling's sign is
    such a phase, so it does not appear here.

    Args:
        slices: By default, enough to follow the continuous evolution to about 1e-3 in amplitude.
        drift: The unitary that a circuit applies to the system after each slice's coupling. By default the system
            evolves exactly, for half a slice on either side.

    Attributes:
        tabulated: Whether the system is small enough for `maps`.
    """

    @single_thread
    def __init__(
        self, system: System, protocol: OneAncilla, *, slices: int | None = None, drift: Amplitudes | None = None
    ) -> None:
        self.system, self.protocol = system, protocol
        energies, vectors = np.linalg.eigh(system.hamiltonian)
        if slices is None:
            fastest = np.ptp(energies) - protocol.prior_center + 3 * protocol.rate_width
            slices = math.ceil(max(protocol.duration * fastest, 8 * protocol.cutoff))
        self.slices = checked_slices(slices)
        self._dt = protocol.duration / self.slices
        half = (vectors * np.exp(-0.5j * self._dt * energies)) @ vectors.conj().T
        first, last = (half, half) if drift is None else (np.eye(len(half)), drift)
        self._first, self._last = np.kron(np.eye(2), first), np.kron(np.eye(2), last)
        self._bases: dict[int, tuple[Amplitudes, Amplitudes, Amplitudes]] = {}
        work = len(system.labels) * self.slices**2 * max(system.dimension, 4) ** 3
        self.tabulated = system.dimension <= _LARGEST_TABLE and work <= _MOST_TABLE_WORK

    def advance(
        self, states: Amplitudes, frequency: NDArray[np.float64], label: NDArray[np.int64], before: NDArray[np.int64]
    ) -> Amplitudes:
        """Each row of `states` after a round of its own: by row, the ancilla's last bit and the system's basis."""
        count, size = states.shape
        if self.tabulated:
            return (states[:, None] @ self.maps(frequency, label, before)).reshape(count, 2, size)
        joint = np.zeros((count, 2, size), complex)
        joint[np.arange(count), before] = states
        for coupling in np.unique(label).tolist():
            chosen = label == coupling
            rows, turn = joint[chosen].reshape(-1, 2 * size), np.exp(-1j * self._dt * frequency[chosen, None])
            into, kicks, out = self._basis(coupling)
            for kick in kicks:
                rows = (rows @ into * kick) @ out
                rows[:, size:] *= turn
            joint[chosen] = rows.reshape(-1, 2, size)
        return joint

    def maps(self, frequency: NDArray[np.float64], label: NDArray[np.int64], before: NDArray[np.int64]) -> Amplitudes:
        """For each round, the transposes of its two Kraus operators side by side: to the bit 0, then to 1."""
        size = self.system.dimension
        maps = np.empty((len(frequency), 2 * size * size), complex)
        branch = 2 * label + before
        for index in np.unique(branch):
            chosen = branch == index
            powers = np.exp(-1j * self._dt * np.outer(frequency[chosen], np.arange(self.slices + 1)))
            maps[chosen] = powers @ self._table[index]
        return maps.reshape(-1, size, 2 * size)

    @cached_property
    def _table(self) -> list[Amplitudes]:
        """Ω enters only as exp(-iΩ dt) for each slice that leaves the ancilla in 1, so a round is a polynomial in that.

        These are its coefficients, by 2 × label + first bit and by power.
        """
        size, table = self.system.dimension, []
        for label in range(len(self.system.labels)):
            into, kicks, out = self._basis(label)
            terms = np.zeros((self.slices + 1, 2 * size, 2 * size), complex)
            terms[0] = np.eye(2 * size)
            for used, kick in enumerate(kicks, 1):
                moved = (terms[:used].reshape(-1, 2 * size) @ ((into * kick) @ out)).reshape(used, 2 * size, -1)
                terms[:used, :, :size] = moved[..., :size]
                terms[1 : used + 1, :, size:] = moved[..., size:]
                terms[0, :, size:] = 0
            table += [part.reshape(len(terms), -1).copy() for part in np.split(terms, 2, axis=1)]
        return table

    def _basis(self, label: int) -> tuple[Amplitudes, Amplitudes, Amplitudes]:
        """For row vectors: into the coupling's eigenbasis, each slice's phases there, and back out."""
        if label not in self._bases:
            raising = np.kron([[0, 0], [1, 0]], math.sqrt(len(self.system.labels)) * self.system.couplings[label])
            values, vectors = np.linalg.eigh((raising + raising.conj().T).astype(complex))
            kicks = np.exp(-1j * np.outer(self.protocol.pulse(self.slices), values))
            self._bases[label] = ((vectors.conj().T @ self._first).T, kicks, (self._last @ vectors).T)
        return self._bases[label]
