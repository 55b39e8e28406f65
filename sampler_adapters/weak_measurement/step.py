"""One step of the weak-measurement circuit, as the Kraus operators of the paper's appendix."""

import math
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, System
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.blas import single_thread
from sampler_adapters.physics.channel import Channel
from sampler_adapters.physics.filtered import MAX_JUMP_BYTES
from sampler_adapters.physics.floor import Floor
from sampler_adapters.weak_measurement.channel import MAX_FLOOR_DIMENSION, step_change, step_damping
from sampler_adapters.weak_measurement.register import FrequencyRegister

# The most arrays of the size of `transitions` that are alive at once, while the error terms are made.
_COPIES = 8


class WeakStep:
    """A decay, a transition or an error, and then exp(-iδB). Every operator is a matrix in the energy eigenbasis.

    Args:
        system: Its couplings must be unitaries over √|A|, as the paper's are.
        register: The frequency grid, with β, σ_E and the rate.
        delta: The Lindblad time δ of a step.
        coherent: Whether to take the step for B. Without it the Gibbs state is not stationary, even as δ → 0.

    Attributes:
        energies: The eigenvalues of H, rising.
        eigenvectors: Their eigenvectors in the computational basis, as columns.
        gibbs_energy: The energy of the exact Gibbs state.
        transitions: T = √(δγ(ω)) Â_a(ω), by a and ω.
        rate_operator: Δ = Σ T†T / δ.
        decay: D = 1 - (1 - √(1 - δ)) Δ.
        coherent_term: B, made from this grid's Δ.
        coherent_step: exp(-iδB), which follows each Kraus operator and is part of none.

    >>> from sampler_adapters.physics import ising
    >>> WeakStep(ising(2), FrequencyRegister(3, beta=1), delta=0.1).errors.shape
    (4, 8, 2, 4, 4)
    """

    @single_thread
    def __init__(self, system: System, register: FrequencyRegister, *, delta: float, coherent: bool = True) -> None:
        self._damping = step_damping(delta)
        _check(system, register)
        self.system, self.register, self.delta = system, register, float(delta)
        self.energies, self.eigenvectors = np.linalg.eigh(system.hamiltonian)
        bohr_frequencies = self.energies[:, None] - self.energies
        boltzmann = np.exp(-register.beta * bohr_frequencies[:, 0])
        self.gibbs_energy = float(np.average(self.energies, weights=boltzmann))

        self._couplings = self.eigenvectors.conj().T @ system.couplings @ self.eigenvectors
        self._phases = np.exp(1j * register.times[:, None, None] * bohr_frequencies)
        amplitudes = np.sqrt(register.rates)[:, None] * register.fourier * register.window
        jumps = self._couplings[:, None] * np.tensordot(amplitudes, self._phases, 1)
        stack = jumps.reshape(-1, system.dimension)
        self.transitions: Operators = math.sqrt(delta) * jumps
        self.rate_operator: Operators = stack.conj().T @ stack
        self.decay: Operators = np.eye(system.dimension) - self._damping * self.rate_operator

        weights = np.tanh(register.beta * bohr_frequencies / 4) * bool(coherent)
        self.coherent_term: Operators = 0.5j * weights * self.rate_operator
        angles, axes = np.linalg.eigh(self.delta * self.coherent_term)
        self.coherent_step: Operators = (axes * np.exp(-1j * angles)) @ axes.conj().T

    @classmethod
    def of(cls, lindbladian: Lindbladian, register_qubits: int, *, delta: float) -> Self:
        """With a Lindbladian's system, β, σ_E and rate, and in its eigenbasis."""
        return cls(lindbladian.system, FrequencyRegister.of(lindbladian, register_qubits), delta=delta)

    @cached_property
    def errors(self) -> Operators:
        """E, by a, t and the rate qubit's bit x. Their weight is of order δ²."""
        register, labels = self.register, len(self._couplings)
        # ⟨x|Y(ω)†|0⟩, by x and ω.
        unrotated = np.array([np.sqrt(register.rates), -np.sqrt(1 - register.rates)])
        back = register.fourier.conj().T[:, None] * unrotated / math.sqrt(self.delta)
        returned = np.einsum("txw,awij->atxij", back, self.transitions, optimize=True)
        unitaries = math.sqrt(labels) * self._couplings[:, None] * self._phases
        errors: NDArray[np.complex128] = unitaries.conj().mT[:, :, None] @ returned
        errors[:, :, 0] -= register.window[:, None, None] / math.sqrt(labels) * self.rate_operator
        return self._damping * errors

    def floor(self) -> Floor | None:
        """Of this very channel, with its grid and its δ. None beyond 5 qubits."""
        channel = self.channel()
        return None if channel is None else channel.floor()

    @single_thread
    def channel(self) -> Channel | None:
        """The step, averaged over its outcomes. None beyond 5 qubits."""
        if self.system.dimension > MAX_FLOOR_DIMENSION:
            return None
        others = np.concatenate([self.transitions[:, :, None], self.errors], axis=2)
        effects = (self.transitions.conj().mT @ self.transitions).sum(axis=0)
        return Channel(
            change=step_change(self._damping * self.rate_operator, others, self.delta * self.coherent_term),
            hamiltonian=np.diag(self.energies),
            beta=self.register.beta,
            offsets=self.register.omega - self.register.center,
            record=lambda state: np.einsum("wij,ji->w", effects, state).real,
            basis=self.eigenvectors,
        )


def _check(system: System, register: FrequencyRegister) -> None:
    size = _COPIES * 16 * system.couplings.size * len(register.omega)
    if size > MAX_JUMP_BYTES:
        raise InvalidInputError(
            f"the Kraus operators need {size / 2**30:.1f} GiB of memory, and the limit is {MAX_JUMP_BYTES // 2**30}; "
            "take a smaller register or system",
            field="register_qubits",
        )
    for label, coupling in zip(system.labels, system.couplings, strict=True):
        if np.abs(len(system.labels) * coupling.conj().T @ coupling - np.eye(system.dimension)).max() > 1e-9:
            raise InvalidInputError(
                f"coupling {label} is not a unitary over √{len(system.labels)}, as the weak measurement needs",
                field="couplings",
            )
