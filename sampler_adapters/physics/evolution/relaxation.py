"""The exact evolution of a state under a Lindbladian."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import expm

from monitor_service import InvalidInputError
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.evolution.dynamics import LONGEST, ExactEvolution, ExactModel
from sampler_adapters.physics.evolution.lindbladian import Lindbladian
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.system import mixture

# Each piece's error, relative to its own starting distance from the Gibbs state.
_TOLERANCE = 1e-10
_LARGEST_BASIS = 80
_MOST_PIECES = 200


class _Piece(NamedTuple):
    """From `start` to `end`, ρ(t) - ρ_β is the basis weighted by the first column of exp((t - start) generator)."""

    start: float
    end: float
    generator: Values
    basis: Values
    readings: Values


class Relaxation(ExactEvolution):
    """ρ(t) = exp(tL) ρ(0), and what the monitor would see of it, by Arnoldi's method.

    Args:
        lindbladian: The generator.
        start: A state vector or a density matrix, in the computational basis. The default is the maximally mixed
            state, which is the average of Haar-random starts.

    Attributes:
        marginal_covariance: Λ*, which sets the metric of every distance here.

    >>> from sampler_adapters.physics import ising
    >>> relaxation = Relaxation(Lindbladian(ising(3), beta=1))
    >>> round(relaxation.distance(0), 4), round(relaxation.relaxation_time(), 2)
    (0.1546, 23.55)
    """

    @single_thread
    def __init__(self, lindbladian: Lindbladian, start: ArrayLike | None = None) -> None:
        self.marginal_covariance = lindbladian.marginal_covariance
        self._lindbladian = lindbladian
        dimension = lindbladian.system.dimension
        state = np.eye(dimension, dtype=complex) / dimension
        if start is not None:
            weights, vectors = mixture(start, dimension)
            vectors = vectors @ lindbladian.eigenvectors.conj()
            state = vectors.T * weights @ vectors.conj()
        moments = (lindbladian.jumps.rate_operators(power).sum(axis=0) for power in (1, 3))
        self._observables = np.array(
            [_pack(o) for o in (np.diag(lindbladian.energies), lindbladian.rate_operator, *moments)]
        )
        self._unit = 1 / float(np.linalg.eigvalsh(lindbladian.rate_operator)[-1])
        self._pieces = [self._piece(0.0, _pack(state - np.diag(lindbladian.gibbs_weights)))]

    def state(self, time: float) -> NDArray[np.complex128]:
        """ρ(t), in the computational basis."""
        piece, weights = self._at(time)
        state = _unpack(weights @ piece.basis) + np.diag(self._lindbladian.gibbs_weights)
        return np.asarray(self._lindbladian.eigenvectors @ state @ self._lindbladian.eigenvectors.conj().T, complex)

    @property
    def _is_exhausted(self) -> bool:
        return len(self._pieces) >= _MOST_PIECES

    def _readings(self, time: float) -> Values:
        """The energy error, the rate of transitions, and that rate times the first and the third moment of u."""
        piece, weights = self._at(time)
        return np.asarray(weights @ piece.readings + [0, self._lindbladian.transition_rate, 0, 0])

    @single_thread
    def _at(self, time: float) -> tuple[_Piece, Values]:
        if not 0 <= time < math.inf:
            raise InvalidInputError(f"time is {time}; it must be a finite number, 0 or more", field="time")
        time = min(time, 2 * LONGEST * self._unit)
        while (last := self._pieces[-1]).end < time:
            self._pieces.append(
                self._piece(last.end, expm((last.end - last.start) * last.generator)[:, 0] @ last.basis)
            )
        piece = next(piece for piece in self._pieces if time <= piece.end)
        return piece, expm((time - piece.start) * piece.generator)[:, 0]

    def _piece(self, start: float, deviation: Values) -> _Piece:
        size = float(np.linalg.norm(deviation))
        if size < 1e-15:
            return _Piece(start, math.inf, np.zeros((1, 1)), deviation[None], np.zeros((1, 4)))
        most = min(_LARGEST_BASIS, len(deviation))
        basis, hessenberg = np.zeros((most + 1, len(deviation))), np.zeros((most + 1, most))
        basis[0] = deviation / size
        for count in range(1, most + 1):
            image = _pack(self._lindbladian.apply(_unpack(basis[count - 1])))
            # Twice, since once leaves rounding errors that grow.
            for _ in range(2):
                overlaps = basis[:count] @ image
                image -= overlaps @ basis[:count]
                hessenberg[:count, count - 1] += overlaps
            leak = hessenberg[count, count - 1] = float(np.linalg.norm(image))
            closed = leak * self._unit < 1e-12
            if closed or count == most or count % 10 == 0:
                span = math.inf if closed else self._span(hessenberg[:count, :count], leak)
                if span == math.inf:
                    break
            basis[count] = image / leak
        basis = size * basis[:count]
        return _Piece(start, start + span, hessenberg[:count, :count], basis, basis @ self._observables.T)

    def _span(self, generator: Values, leak: float) -> float:
        """For how long a basis is good: its error is the integral of what leaks out through its last vector."""
        span, error = self._unit / 16, 0.0
        while span < 4 * LONGEST * self._unit:
            weights = expm(span * generator)[:, 0]
            error += leak * abs(weights[-1]) * span / 3
            if not error <= _TOLERANCE or np.linalg.norm(weights) > 1e6:
                return span / 1.5
            span *= 1.5
        return math.inf


def _pack(hermitian: NDArray[np.inexact]) -> Values:
    """As a real vector, such that Tr(AB) is the dot product."""
    return np.asarray(hermitian.real + hermitian.imag, float).ravel()


def _unpack(packed: Values) -> NDArray[np.complex128]:
    matrix = packed.reshape(math.isqrt(len(packed)), -1)
    return np.asarray((matrix + matrix.T) / 2 + 0.5j * (matrix - matrix.T))


def lindblad_model(lindbladian: Lindbladian) -> ExactModel:
    return ExactModel(
        settings=lindbladian.settings,
        energies=lindbladian.energies,
        state_at_rest=lindbladian.gibbs_state,
        transition_rate=lindbladian.transition_rate,
        marginal_covariance=lindbladian.marginal_covariance,
        least_wait=1 / float(np.linalg.eigvalsh(lindbladian.rate_operator)[-1]),
        evolve=partial(Relaxation, lindbladian),
    )
