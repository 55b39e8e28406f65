"""A round averaged over all its draws and outcomes, as a channel on density matrices.

An ancilla that starts in 1 acts as one that starts in 0 with the opposite splitting. So every ancilla here starts in 0,
and has a signed ω, which is the event that its flip would be. With K free evolutions in a round, an amplitude is a
polynomial of degree K in exp(iω dt). Its values at K + 1 points therefore give the average over any prior, as at most
K + 1 Kraus operators for each ancilla and outcome.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations, pairwise, product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard
from scipy.linalg.blas import zherk

from monitor_service import InvalidInputError
from sampler_adapters.bath.round_plan import mask_of
from sampler_adapters.bath.rounds import FixedSplitting, GaussianSplittings, Rounds
from sampler_adapters.bath.schedules import BathDesign
from sampler_adapters.physics.cores import single_thread
from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.physics.operators.paulis import Term

_log = logging.getLogger(__name__)

MAX_SPINS = 8
# Complex numbers in one array, which then takes half a gigabyte.
_MOST_ENTRIES = 2**25
# Floating-point operations, of which a core does about 2e12 in a minute. They count 100 applications of the channel.
_MOST_WORK, _LONG_WORK, _USUAL_APPLICATIONS = 2e13, 1e12, 100
# The probability, from the maximally mixed state, of the Kraus operators that are left out for each outcome.
_DROPPED = 1e-14
_PANEL_NODES, _MOST_PANELS = 16, 500


class Frequencies:
    """The law of an ancilla's signed ω, and the few values of it at which a round is computed.

    Args:
        dt: The length of a slice.
        degree: K.

    Attributes:
        omega: Values that stand for the law, with their `probabilities`.
        angles: The values of ω dt at which amplitudes are computed.
        to_kraus: Takes those amplitudes to Kraus operators.
        to_probes: Takes them to the amplitudes at the probes, whose chances of a flip fix that chance at every ω.
    """

    def __init__(self, rounds: Rounds, dt: float, degree: int) -> None:
        self._rounds, self._dt, self._degree = rounds, dt, degree
        self.is_continuous = not isinstance(rounds.splittings, FixedSplitting)
        splitting, weights = _quadrature(rounds) if self.is_continuous else ([rounds.splittings.reach], [1.0])
        excited, self._norm = rounds.excitation(np.array(splitting)), np.sum(weights)
        probabilities = np.concatenate([weights * (1 - excited), weights * excited]) / self._norm
        self.omega = np.concatenate([np.negative(splitting), splitting])[probabilities > 0]
        self.probabilities = probabilities[probabilities > 0]
        if self.is_continuous:
            self.angles, powers = _around(degree + 1), np.arange(degree + 1)
            at_omega = _interpolation(self.omega * dt, powers)
            self.to_kraus = np.asarray(np.linalg.qr(np.sqrt(self.probabilities)[:, None] * at_omega, "r"))
            self.to_probes = _interpolation(_around(2 * degree + 1), powers)
        else:
            self.angles, self.to_probes = self.omega * dt, np.eye(len(self.omega))
            self.to_kraus = np.diag(np.sqrt(self.probabilities))

    def flips(self, omega: Values) -> Values:
        """The matrix that takes the chances of a flip at the probes to those at these values.

        With one splitting, these must be the law's own values.
        """
        if not self.is_continuous:
            return np.eye(len(omega))
        return _interpolation(omega * self._dt, np.arange(-self._degree, self._degree + 1)).real

    def density(self, omega: Values) -> Values:
        """The density of a continuous law."""
        rounds = self._rounds
        rising, falling = np.exp(np.array([rounds.splittings.log_density(each) for each in (-omega, omega)]))
        return np.asarray((rising * (1 - rounds.excitation(-omega)) + falling * rounds.excitation(omega)) / self._norm)


def _around(count: int) -> Values:
    return np.linspace(0, 2 * math.pi, count, endpoint=False)


def _interpolation(angles: Values, powers: NDArray[np.integer]) -> Operators:
    """Takes a sum of these powers of exp(iθ), from its values at as many equal steps around the circle, to `angles`."""
    count = len(powers)
    to_coefficients = np.exp(-1j * np.outer(powers, _around(count))) / count
    return np.asarray(np.exp(1j * np.outer(angles, powers)) @ to_coefficients)


def _quadrature(rounds: Rounds) -> tuple[Values, Values]:
    """Splittings and their weights under the prior. Panels end at 0, where cold ancillas change their first bit."""
    prior, ends = rounds.splittings, [0.0, rounds.splittings.reach]
    if isinstance(prior, GaussianSplittings):
        low, high = prior.center - 9 * prior.width, prior.center + 9 * prior.width
        ends = [low, 0.0, high] if low < 0 < high else [low, high]
    pace = max(rounds.duration, rounds.beta if rounds.is_thermal else 0)
    panels = min(8 + math.ceil((ends[-1] - ends[0]) * pace / 4), _MOST_PANELS)
    edges = np.unique([np.linspace(first, last, panels + 1) for first, last in pairwise(ends)])
    nodes, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
    halves = np.diff(edges)[:, None] / 2
    splitting = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    log_density = prior.log_density(splitting)
    assert log_density is not None
    return splitting, (halves * weights).ravel() * np.exp(log_density)


class AveragedRound:
    """Applies the round's Kraus operators. Where they outnumber a quarter of ρ's entries, it applies their sum.

    Attributes:
        frequencies: The law of ω.
        effects: For each probe, the operator whose mean is the number of flips if an ancilla had that ω.
    """

    @single_thread
    def __init__(self, design: BathDesign) -> None:
        self._design, self._size = design, 2**design.spins
        is_summed = _checked_size(design)
        gates = design.gates
        self.frequencies = Frequencies(design.rounds, design.rounds.duration / design.slices, len(gates.kicks) - 1)
        self._opening, self._drift, self._closing = map(self._unitary, (gates.opening, gates.drift, gates.closing))
        # Ancillas are alike, and couplings to different spins commute, so the order of random sites does not matter.
        places = combinations(range(design.spins), design.ancillas) if design.sites is None else [design.sites]
        choices = list(product(places, product(design.paulis, repeat=design.ancillas)))
        self.effects = np.zeros((len(self.frequencies.to_probes), self._size, self._size), complex)
        self._kraus: list[Operators] = []
        summed = np.zeros((self._size**2 * is_summed,) * 2, complex, "F")
        for sites, letters in choices:
            amplitudes = self._amplitudes(sites, letters) / math.sqrt(len(choices))
            self.effects += sum(self._effects(amplitudes, ancilla) for ancilla in range(design.ancillas))
            kraus = np.concatenate([_fewest(each) for each in self._averaged(amplitudes, range(design.ancillas))])
            if is_summed:
                summed = zherk(1.0, kraus.T, 1.0, summed, overwrite_c=True)
            else:
                self._kraus.append(kraus.reshape(-1, self._size, self._size).swapaxes(0, 1).copy())
        self._matrix = None
        if is_summed:
            # Only the upper triangle was summed. With half of its diagonal, it gives a part M of ρ' = M + M†.
            summed[np.diag_indices_from(summed)] /= 2
            self._matrix = summed.T.reshape((self._size,) * 4).transpose(2, 0, 3, 1).reshape(summed.shape)

    def __call__(self, state: Operators) -> Operators:
        """Σ K ρ K†, for a Hermitian ρ."""
        if self._matrix is not None:
            part = (self._matrix @ state.ravel()).reshape(state.shape)
            return np.asarray(part + part.conj().T)
        result = np.zeros(state.shape, complex)
        for kraus in self._kraus:
            left = (kraus.reshape(-1, self._size) @ state).reshape(self._size, -1)
            result += kraus.reshape(self._size, -1) @ left.conj().T
        return result

    def _unitary(self, formula: Iterable[Term]) -> Operators:
        unitary, basis = np.eye(self._size, dtype=complex), np.arange(self._size)
        for term in formula:
            signs = np.where(np.bitwise_count(basis & mask_of(term, "YZ")) & 1, -1, 1) * 1j ** term.letters.count("Y")
            moved = (signs[:, None] * unitary)[basis ^ mask_of(term, "XY")]
            unitary = math.cos(term.coefficient) * unitary - 1j * math.sin(term.coefficient) * moved
        return unitary

    def _amplitudes(self, sites: Sequence[int], letters: Sequence[str]) -> Operators:
        """The spins' operator, by the ancillas' last bits, then by each ancilla's angle, and then flat.

        The ancillas are followed in the eigenbasis of X, where a coupling is a rotation of its spin.
        """
        count, size, angles = len(sites), self._size, self.frequencies.angles
        bits, turn = np.array(list(product((0, 1), repeat=count))), hadamard(2**count) / math.sqrt(2**count)

        def kick(area: float) -> Operators:
            pairs = list(zip(letters, sites, strict=True))
            formulas = (
                [Term(p, (site,), sign * area) for (p, site), sign in zip(pairs, signs, strict=True)]
                for signs in 1 - 2 * bits
            )
            return np.array([self._unitary(formula) for formula in formulas])

        first, *others = self._design.gates.kicks.tolist()
        opened, slices = kick(first) @ self._opening * turn[0, 0], [kick(area) @ self._drift for area in others]
        phases = np.exp(1j * np.array(list(product(angles, repeat=count))) @ bits.T)
        found = np.empty((2**count, len(phases), size**2), complex)
        # As many choices of angles at once as keep the work within a core's cache.
        together = max(1, 2**14 // opened.size)
        for at in range(0, len(phases), together):
            free, state = turn * phases[at : at + together, None] @ turn, opened[None]
            for unitary in slices:
                state = unitary @ (free @ state.reshape(len(state), 2**count, -1)).reshape(-1, *opened.shape)
            closed = turn @ (self._closing @ state).reshape(len(state), 2**count, -1)
            found[:, at : at + together] = closed.swapaxes(0, 1)
        return found.reshape(2**count, *(len(angles),) * count, -1)

    def _averaged(self, amplitudes: Operators, ancillas: Iterable[int]) -> Operators:
        return reduce(lambda done, ancilla: _along(self.frequencies.to_kraus, done, 1 + ancilla), ancillas, amplitudes)

    def _effects(self, amplitudes: Operators, ancilla: int) -> Operators:
        """One ancilla's part of `effects`."""
        count = self._design.ancillas
        flipped = amplitudes[np.arange(2**count) >> count - 1 - ancilla & 1 == 1]
        by_angle = np.moveaxis(self._averaged(flipped, set(range(count)) - {ancilla}), 1 + ancilla, 0)
        probed = (self.frequencies.to_probes @ by_angle.reshape(len(by_angle), -1)).reshape(
            len(self.effects), -1, self._size
        )
        return np.array([each.conj().T @ each for each in probed])


def _along(matrix: Operators, array: Operators, axis: int) -> Operators:
    """The matrix applied to one axis."""
    result = matrix @ array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
    return np.asarray(result.reshape(*array.shape[:axis], -1, *array.shape[axis + 1 :]))


def _fewest(kraus: Operators) -> Operators:
    """Flat Kraus operators of the same channel, less those combinations that hardly ever act."""
    rows = kraus.reshape(-1, kraus.shape[-1])
    if len(rows) > min(rows.shape[1], 1024):
        return rows
    weights, mixtures = np.linalg.eigh(zherk(1.0, rows.T, trans=2), "U")
    return np.asarray(mixtures[:, weights.cumsum() > _DROPPED * math.sqrt(rows.shape[1])].T @ rows)


def _checked_size(design: BathDesign) -> bool:
    """Refuses a round that is too large, and says whether its Kraus operators are to be summed into a matrix."""
    spins, ancillas, kicks = design.spins, design.ancillas, len(design.gates.kicks)
    fits, is_summed, work = spins <= MAX_SPINS, False, 0.0
    if fits:
        size, angles = 2**spins, 2 if isinstance(design.rounds.splittings, FixedSplitting) else kicks
        choices = len(design.paulis) ** ancillas * (math.comb(spins, ancillas) if design.sites is None else 1)
        each = (2 * angles) ** ancillas
        is_summed = choices * each > size**2 / 4 and size**4 <= _MOST_ENTRIES
        # A product of small matrices takes as long as one of 16 × 16.
        product_work = 8 * max(size, 16) ** 3
        use = 4 * size**4 if is_summed else 2 * product_work * _USUAL_APPLICATIONS
        work = choices * each * (kicks * product_work + use)
        fits = (
            work <= _MOST_WORK
            and max(each * (1 if is_summed else choices), kicks << ancillas) * size**2 <= _MOST_ENTRIES
        )
    if not fits:
        raise InvalidInputError(
            f"the exact channel is too large at {spins} spins, {ancillas} ancilla{'s' * (ancillas > 1)} and "
            f"{design.slices} slices on {'random' if design.sites is None else 'fixed'} sites. It takes 6 spins with 2 "
            f"ancillas, or {MAX_SPINS} with 1, in short rounds; take fewer of any, or sample with gibbs-sample bath",
            field="qubits",
        )
    if work > _LONG_WORK:
        _log.warning("The exact channel of these rounds may take %d min.", math.ceil(work / 2e12))
    return is_summed
