"""One step of the weak-measurement circuit: its frequency register, and the Kraus operators of the paper's appendix."""

import math
from functools import cached_property
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian, Rate, System, metropolis
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import Floor, StepChannel
from sampler_adapters.physics.evolution.jumps import MAX_JUMP_BYTES
from sampler_adapters.physics.numerics import Operators

MAX_REGISTER_QUBITS = 8
# Only to keep C and the phases within floating point. A grid stops covering the spectrum long before.
_COLDEST = 1e3

# The channel is a d² × d² matrix. At 6 qubits it takes 256 MiB, and 64 times as long to solve as at 5.
MAX_FLOOR_DIMENSION = 32

# The most arrays of the size of `transitions` that are alive at once, while the error terms are made.
_COPIES = 8


class FrequencyRegister:
    """N = 2^qubits frequencies σ_E √(4π/N) apart, a spacing that cuts the window off equally in time and frequency.

    Args:
        midpoint: The middle of the grid. By default it is C, so that the grid has the record's own symmetry.
        rate: γ. The default is Metropolis.

    Attributes:
        center: C = -β σ_E² / 2.
        omega: The frequency of each value of the register, rising.
        times: The time of each value of the register, rising and symmetric about 0.
        window: f(t), of norm 1.
        rates: γ(ω).
        fourier: exp(-iωt) / √N, by ω and t.

    >>> FrequencyRegister(2, beta=1).omega.round(2)
    array([-3.16, -1.39,  0.39,  2.16])
    """

    def __init__(
        self, qubits: int, *, beta: float, sigma_e: float = 1.0, midpoint: float | None = None, rate: Rate | None = None
    ) -> None:
        _check_register(qubits, beta, sigma_e, midpoint)
        self.qubits, self.beta, self.sigma_e = int(qubits), float(beta), float(sigma_e)
        self.center = 0.0 - self.beta * self.sigma_e**2 / 2
        size = 2**self.qubits
        offsets = (np.arange(size) - (size - 1) / 2) * math.sqrt(math.pi / size)
        self.omega: NDArray[np.float64] = (self.center if midpoint is None else midpoint) + 2 * self.sigma_e * offsets
        self.times: NDArray[np.float64] = offsets / self.sigma_e
        window = np.exp(-(offsets**2))
        self.window: NDArray[np.float64] = window / np.linalg.norm(window)
        log_rates = (rate or metropolis()).log(self.omega - self.center, self.beta, self.center)
        # Rounding can put a rate just above 1, and the errors take the root of 1 - γ.
        self.rates: NDArray[np.float64] = np.exp(np.minimum(log_rates, 0))
        if not self.rates.any():
            raise InvalidInputError("the rate is 0 at every frequency of the register", field="rate")
        self.fourier: NDArray[np.complex128] = np.exp(-1j * np.outer(self.omega, self.times)) / math.sqrt(size)

    @classmethod
    def of(cls, lindbladian: Lindbladian, qubits: int) -> Self:
        """A register with a Lindbladian's β, σ_E and rate."""
        if not lindbladian.sigma_e:
            raise InvalidInputError(
                "sigma_e is 0, and no finite register resolves the Davies limit; raise it, or leave the register out",
                field="sigma_e",
            )
        return cls(qubits, beta=lindbladian.beta, sigma_e=lindbladian.sigma_e, rate=lindbladian.rate)

    @property
    def no_exchange_variance(self) -> float:
        """The mean of (ω - C)² on this grid, for a coupling that commutes with H."""
        weights = self.rates / self.rates.max() * np.abs(self.fourier @ self.window) ** 2
        return float(np.average((self.omega - self.center) ** 2, weights=weights))


def _check_register(qubits: int, beta: float, sigma_e: float, midpoint: float | None) -> None:
    # One qubit gives the two values C ± u, whose moments cannot tell an exchange of energy from none.
    if not isinstance(qubits, Integral) or not 2 <= qubits <= MAX_REGISTER_QUBITS:
        raise InvalidInputError(
            f"register_qubits is {qubits!r}; it must be a whole number from 2 to {MAX_REGISTER_QUBITS}",
            field="register_qubits",
        )
    if not isinstance(beta, Real) or not 0 <= beta < math.inf:
        raise InvalidInputError(f"beta is {beta!r}; it must be a finite number, 0 or more", field="beta")
    if not isinstance(sigma_e, Real) or not 1e-30 <= sigma_e <= 1e30:
        raise InvalidInputError(f"sigma_e is {sigma_e!r}; it must be positive, from 1e-30 to 1e30", field="sigma_e")
    if float(beta) * float(sigma_e) > _COLDEST:
        raise InvalidInputError(f"beta * sigma_e is over {_COLDEST:g}; lower either of them", field="beta")
    if midpoint is not None and not (isinstance(midpoint, Real) and math.isfinite(midpoint)):
        raise InvalidInputError(f"midpoint is {midpoint!r}; it must be a finite number", field="midpoint")


def step_damping(delta: float) -> float:
    """c = 1 - √(1 - δ), in a form that keeps its digits at a small δ."""
    if not isinstance(delta, Real) or not 0 < delta < 1:
        raise InvalidInputError(f"delta is {delta!r}; it must lie strictly between 0 and 1", field="delta")
    return float(delta) / (1 + math.sqrt(1 - delta))


def step_change(loss: Operators, others: Operators, angle: Operators) -> Operators:
    """A channel less the identity, acting on `ρ.ravel()`: the Kraus operators 1 - `loss` and `others`, then
    exp(-i `angle`). The identity is never added, since rounding would then swamp a small step.
    """
    dimension = len(loss)
    identity = np.eye(dimension)
    angles, axes = np.linalg.eigh(angle)
    rotation = (axes * np.expm1(-1j * angles)) @ axes.conj().T
    shift = rotation - loss - rotation @ loss
    rotated = (identity + rotation) @ others.reshape(-1, dimension, dimension)
    left = np.concatenate([rotated, [shift, shift, identity]]).reshape(-1, dimension**2)
    right = np.concatenate([rotated, [shift, identity, shift]]).reshape(-1, dimension**2)
    products: Operators = (left.T @ right.conj()).reshape((dimension,) * 4)
    return products.transpose(0, 2, 1, 3).reshape(dimension**2, -1)


class WeakStep:
    """A decay, a transition or an error, and then exp(-iδB). Every operator is a matrix in the energy eigenbasis.

    Args:
        system: H and its couplings, which must be unitaries over √|A|, as the paper's are.
        register: The frequency grid, with β, σ_E and the rate.
        delta: The Lindblad time δ of a step.
        coherent: Whether to take the step for B. Without it the Gibbs state is not stationary, even as δ → 0.

    Attributes:
        energies: The eigenvalues of H, rising.
        eigenvectors: The eigenvectors of H in the computational basis, as columns.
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
        _check_system(system, register)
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
        """A step with a Lindbladian's system, β, σ_E and rate, and in its eigenbasis."""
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
        """The floor of this step, with its grid and its δ. None beyond 5 qubits."""
        channel = self.channel()
        return None if channel is None else channel.floor()

    @single_thread
    def channel(self) -> StepChannel | None:
        """The step, averaged over its outcomes. None beyond 5 qubits."""
        if self.system.dimension > MAX_FLOOR_DIMENSION:
            return None
        others = np.concatenate([self.transitions[:, :, None], self.errors], axis=2)
        effects = (self.transitions.conj().mT @ self.transitions).sum(axis=0)
        return StepChannel(
            change=step_change(self._damping * self.rate_operator, others, self.delta * self.coherent_term),
            hamiltonian=np.diag(self.energies),
            beta=self.register.beta,
            offsets=self.register.omega - self.register.center,
            record=lambda state: np.einsum("wij,ji->w", effects, state).real,
            basis=self.eigenvectors,
        )


def _check_system(system: System, register: FrequencyRegister) -> None:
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
