"""Families of systems that a seed draws, and a judge that holds a verdict against exact evolution.

The trial also runs this module on the release's code, so it may import only what the release has.
"""

import math
import time
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.linalg import expm
from scipy.special import log_ndtr, ndtr, softmax

from examples.classical_ising import ClassicalIsing
from monitor_service import Status
from sampler_adapters import Bath, Hamiltonian, Sampler, Simulator
from sampler_adapters.physics import Start
from sampler_adapters.planning import plan
from testbed.rounds import density_matrix, exact_round
from testbed.systems import HARD, Setup, all_pairs, chain, evenly, plus, settle, simulated, with_goal

#: The trace distance beyond which a start has not reached a state.
FAR = 0.15
#: A run's budget over all its shots: the simulator's in Lindblad time, which is steps × δ, and the others' in steps.
LINDBLAD_TIME, CLASSICAL_STEPS, BATH_ROUNDS = 20_000_000, 60_000_000, 2_000_000
# Stands for infinitely many steps. With many more, rounding would move the stationary states.
_FOR_EVER = 2**34


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _signed(rng: Generator, low: float, high: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(low, high))


def _qubits(rng: Generator, least: int = 2, most: int = 4) -> int:
    return int(rng.integers(least, most + 1))


def mild_chain(rng: Generator, qubits: int) -> Hamiltonian:
    """A mixed-field Ising chain, or an XXZ chain in a field."""
    if rng.random() < 0.6:
        return chain(qubits, ZZ=_signed(rng, 0.4, 1), X=_signed(rng, 0.6, 1.2), Z=rng.uniform(-0.5, 0.5))
    return _xxz_chain(rng, qubits)


def _xxz_chain(rng: Generator, qubits: int) -> Hamiltonian:
    hopping = _signed(rng, 0.3, 1)
    return chain(qubits, XX=hopping, YY=hopping, ZZ=rng.uniform(-0.7, 0.7), Z=rng.uniform(-0.6, 0.6))


def _with_strings(rng: Generator, qubits: int) -> Hamiltonian:
    """An Ising chain with one or two Pauli strings on three or more qubits."""
    strings = []
    for _ in range(rng.integers(1, 3)):
        places = sorted(rng.choice(qubits, _qubits(rng, 3, qubits), replace=False).tolist())
        strings.append(("".join(rng.choice(list("XYZ"), len(places))), places, _signed(rng, 0.8, 2.4)))
    return plus(chain(qubits, ZZ=_signed(rng, 0.4, 1), X=rng.uniform(0, 0.5)), *strings)


def _mild_or_strings(rng: Generator) -> Hamiltonian:
    return mild_chain(rng, _qubits(rng)) if rng.random() < 0.6 else _with_strings(rng, _qubits(rng, 3))


def _through_x_and_z(rng: Generator, hamiltonian: Hamiltonian, **options: Any) -> Setup:
    return simulated(hamiltonian, evenly("XZ", hamiltonian.width), rng.uniform(0.5, 1.3), **options)


def _with_parity(rng: Generator) -> tuple[Hamiltonian, str]:
    """A chain that conserves the product of one Pauli over all qubits, and that Pauli."""
    bond, field, third = rng.permutation(list("XYZ")).tolist()
    sizes = {2 * bond: _signed(rng, 0.4, 1.2), field: _signed(rng, 0.2, 1.5), 2 * third: rng.choice([0, 0.3])}
    return chain(_qubits(rng), **sizes), field


def _spin_glass(rng: Generator, spins: int) -> Hamiltonian:
    """A ring with a few more bonds, of random signs, in random fields."""
    pairs = [(i, j) for i, j in combinations(range(spins), 2) if j - i in (1, spins - 1) or rng.random() < 0.15]
    bonds = [("ZZ", pair, _signed(rng, 0.3, 1)) for pair in pairs]
    return Hamiltonian(bonds + [("Z", [spin], rng.normal(0, 0.3)) for spin in range(spins)])


def easy_chain(rng: Generator) -> Setup:
    return _through_x_and_z(rng, mild_chain(rng, _qubits(rng)))


def easy_spins(rng: Generator) -> Setup:
    return with_goal(ClassicalIsing(_spin_glass(rng, _qubits(rng, 4, 10)), beta=rng.uniform(0.3, 0.7)))


def uneven_couplings(rng: Generator) -> Setup:
    """One Pauli, one qubit or each coupling by itself is up to ten times weaker."""
    hamiltonian, weak = _mild_or_strings(rng), _log_uniform(rng, 0.1, 0.5)
    labels, marked = evenly("XZ", hamiltonian.width), rng.choice(["X", "Z", "0", "each"])
    if marked == "each":
        return simulated(hamiltonian, {label: _log_uniform(rng, 0.1, 1) for label in labels})
    return simulated(hamiltonian, {label: weak if marked in label else 1 for label in labels})


def many_body(rng: Generator) -> Setup:
    return _through_x_and_z(rng, _with_strings(rng, _qubits(rng, 3)))


def gaussian_rate(rng: Generator) -> Setup:
    return _through_x_and_z(rng, _mild_or_strings(rng), rate="gaussian", rate_width=rng.uniform(0.8, 2))


def glauber_rate(rng: Generator) -> Setup:
    return _through_x_and_z(rng, _mild_or_strings(rng), rate="glauber", rate_width=rng.uniform(0.3, 2))


def mixture_rate(rng: Generator) -> Setup:
    mixture = f"{rng.uniform(0.4, 1):.2f}:1,{rng.uniform(1.5, 3):.2f}:{_log_uniform(rng, 0.3, 3):.2f}"
    return _through_x_and_z(rng, _mild_or_strings(rng), rate_mixture=mixture)


def davies(rng: Generator) -> Setup:
    return _through_x_and_z(rng, _mild_or_strings(rng), sigma_e=0)


def energy_scales(rng: Generator) -> Setup:
    """A chain, which Z couplings alone may trap, and one spin in a far larger field, all in a drawn unit of energy."""
    qubits, unit = _qubits(rng, 2, 3), _log_uniform(rng, 1e-3, 1e3)
    whole = plus(mild_chain(rng, qubits), ("Z", [qubits], _log_uniform(rng, 5, 50)))
    scaled = Hamiltonian([(letters, places, unit * size) for letters, places, size in whole.terms])
    return simulated(scaled, evenly(rng.choice(["XZ", "Z"]), qubits) | {f"X{qubits}": 1}, 1 / unit)


def pauli_symmetry(rng: Generator) -> Setup:
    hamiltonian, letter = _with_parity(rng)
    return simulated(hamiltonian, evenly(letter, hamiltonian.width), rng.uniform(0.5, 1.3))


def u1_symmetry(rng: Generator) -> Setup:
    qubits = _qubits(rng)
    return simulated(_xxz_chain(rng, qubits), evenly("Z", qubits), rng.uniform(0.5, 1.3))


def swap_symmetry(rng: Generator) -> Setup:
    """A uniform chain of 3 or ring of 4, coupled only on the qubits that a swap of qubits 0 and 2 leaves in place."""
    qubits = _qubits(rng, 3)
    hamiltonian = mild_chain(rng, qubits)
    closing = [(letters, (0, 3), size) for letters, places, size in hamiltonian.terms if tuple(places) == (0, 1)]
    strengths = {label: 1.0 for label in evenly("XYZ", qubits) if label[1] in "13"}
    return simulated(plus(hamiltonian, *closing) if qubits == 4 else hamiltonian, strengths, rng.uniform(0.5, 1.3))


def one_sector(rng: Generator) -> Setup:
    """The magnetisation is conserved, and both starts are basis states with the same number of ones."""
    qubits = _qubits(rng, 3)
    ones = _qubits(rng, 1, qubits - 1)
    sector = [f"{state:0{qubits}b}" for state in range(2**qubits) if state.bit_count() == ones]
    sampler, _ = simulated(_xxz_chain(rng, qubits), evenly("Z", qubits), rng.uniform(0.5, 1.3))
    return with_goal(sampler, starts=rng.choice(sector, 2, replace=False).tolist())


def nearly_conserved(rng: Generator) -> Setup:
    """A weak field or a weak coupling on one qubit breaks a parity or the magnetisation."""
    hamiltonian, letter = _with_parity(rng) if rng.random() < 0.5 else (_xxz_chain(rng, _qubits(rng)), "Z")
    strengths, weak = evenly(letter, hamiltonian.width), _log_uniform(rng, 0.03, 0.4)
    breaking = "Z" if letter == "X" else "X"
    if rng.random() < 0.5:
        return simulated(plus(hamiltonian, (breaking, [0], weak)), strengths)
    return simulated(hamiltonian, strengths | {f"{breaking}0": weak})


def quantum_wells(rng: Generator) -> Setup:
    """A ferromagnet of all pairs, whose two wells have one energy in half of the draws."""
    qubits, tilt = _qubits(rng, 3), rng.choice([0, rng.uniform(0.05, 0.4)])
    hamiltonian = all_pairs(qubits, -rng.uniform(0.5, 1.1), -rng.uniform(0.1, 0.5), -tilt)
    return simulated(hamiltonian, evenly("XZ", qubits), rng.uniform(0.8, 1.6))


def classical_wells(rng: Generator) -> Setup:
    spins, tilt = _qubits(rng, 6, 10), rng.choice([0, rng.uniform(0.02, 0.25)])
    return with_goal(ClassicalIsing(all_pairs(spins, -rng.uniform(1.2, 3) / spins, 0, -tilt), beta=1, sigma_e=0.5))


def cold(rng: Generator) -> Setup:
    qubits = _qubits(rng)
    return simulated(mild_chain(rng, qubits), evenly("XZ", qubits), rng.uniform(2.5, 5), delta=0.001)


def noisy_spins(rng: Generator) -> Setup:
    hamiltonian = _spin_glass(rng, _qubits(rng, 4, 9))
    return with_goal(ClassicalIsing(hamiltonian, beta=rng.uniform(0.4, 1.2), noise=_log_uniform(rng, 0.003, 0.15)))


def coarse_step(rng: Generator) -> Setup:
    qubits = _qubits(rng)
    delta = _log_uniform(rng, 0.03, 0.5)
    return simulated(mild_chain(rng, qubits), evenly("XZ", qubits), rng.uniform(0.8, 2.5), delta=delta)


def flat_bath(rng: Generator) -> Setup:
    options = {"ancillas": _qubits(rng, 1, 2), "strength": rng.uniform(1, 2), "duration": rng.uniform(0.5, 1)}
    return with_goal(Bath(mild_chain(rng, _qubits(rng, 2, 3)), beta=rng.uniform(0.5, 1.5), **options))


def gaussian_bath(rng: Generator) -> Setup:
    options = {"ancillas": 1, "pulse": "gaussian", "strength": rng.uniform(0.4, 0.9), "rate_width": rng.uniform(1, 2)}
    return with_goal(Bath(mild_chain(rng, 2), beta=rng.uniform(0.5, 1.2), **options))


def dense(rng: Generator) -> Setup:
    """From the Gaussian unitary ensemble, with a spectrum that spans 3 to 10."""
    size = 2 ** _qubits(rng)
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    matrix += matrix.conj().T
    matrix *= rng.uniform(3, 10) / np.ptp(np.linalg.eigvalsh(matrix))
    return _through_x_and_z(rng, Hamiltonian.of_matrix(matrix))


FAMILIES: dict[str, Callable[[Generator], Setup]] = {
    family.__name__: family
    for family in (
        *(easy_chain, easy_spins, uneven_couplings, many_body, gaussian_rate, glauber_rate, mixture_rate, davies),
        *(energy_scales, pauli_symmetry, u1_symmetry, swap_symmetry, one_sector, nearly_conserved),
        *(quantum_wells, classical_wells, cold, noisy_spins, coarse_step, flat_bath, gaussian_bath, dense),
    )
}
#: The families on which costs are compared with the release's.
EASY = ("easy_chain", "easy_spins")
#: The rule is not to be tuned on these.
HELD_OUT = ("mixture_rate", "swap_symmetry", "quantum_wells", "dense")


def draw(family: str, seed: int) -> Setup:
    """A family's system, or a case of `HARD`, with its budget."""
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    sampler, settings = HARD[family]() if family in HARD else FAMILIES[family](rng)
    if isinstance(sampler, Simulator):
        # Two of the hard cases take a hundred times the usual depth.
        budget = round(LINDBLAD_TIME / sampler.delta) * (10 if family in HARD else 1)
    else:
        budget = BATH_ROUNDS if isinstance(sampler, Bath) else CLASSICAL_STEPS
    return Setup(sampler, {"max_steps": budget} | settings)


class Channel:
    """A quantum step, given as a matrix on `ρ.ravel()`. States are density matrices in the computational basis.

    A Hermitian ρ is held as the real vector Re ρ + Im ρ, which makes the products four times cheaper.
    """

    def __init__(self, matrix: np.ndarray, sampler: Sampler) -> None:
        self._sampler, self._size = sampler, math.isqrt(len(matrix))
        transposed = np.arange(len(matrix)).reshape(self._size, -1).T.ravel()
        self._squares = [matrix.real + matrix.imag[:, transposed]]

    def state(self, start: Start) -> np.ndarray:
        return density_matrix(start, self._size)

    def evolve(self, state: np.ndarray, steps: int) -> np.ndarray:
        vector = (state.real + state.imag).ravel()
        for bit in range(steps.bit_length()):
            if steps >> bit & 1:
                vector = self._power(bit) @ vector
        both = vector.reshape(state.shape)
        return (both + both.T) / 2 + 0.5j * (both - both.T)

    def settled(self, state: np.ndarray) -> np.ndarray:
        return self.evolve(state, _FOR_EVER)

    @property
    def has_one_stationary_state(self) -> bool:
        """A high power of the step projects on the stationary states, so its trace counts them."""
        return bool(np.trace(self._power(_FOR_EVER.bit_length() - 1)) < 1.5)

    @cached_property
    def gibbs(self) -> np.ndarray:
        energies, vectors = np.linalg.eigh(self._sampler.hamiltonian.matrix)
        return vectors * softmax(-self._sampler.beta * energies) @ vectors.conj().T

    @cached_property
    def without_errors(self) -> "Channel":
        """The simulator's δ² errors leak out of every sector in the end, so its Lindbladian defines the sectors."""
        if not isinstance(self._sampler, Simulator):
            return self
        jumps, rates, coherent = _generator_parts(self._sampler)
        drift, one = -1j * coherent - rates / 2, np.eye(self._size)
        return Channel(expm(jumps + np.kron(drift, one) + np.kron(one, drift.conj())), self._sampler)

    def energy(self, state: np.ndarray) -> float:
        return float(np.trace(self._sampler.hamiltonian.matrix @ state).real)

    @staticmethod
    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.abs(np.linalg.eigvalsh(first - second)).sum() / 2)

    def _power(self, bit: int) -> np.ndarray:
        """The matrix of 2^bit steps."""
        while len(self._squares) <= bit:
            self._squares.append(self._squares[-1] @ self._squares[-1])
        return self._squares[bit]


def _generator_parts(simulator: Simulator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the computational basis: the jumps ρ → Σ L ρ L† as a matrix on `ρ.ravel()`, the rate operator R, and B."""
    lindbladian = simulator.lindbladian
    vectors, size = lindbladian.eigenvectors, len(lindbladian.energies)
    if lindbladian.sigma_e:
        flat = lindbladian.jumps.operators.reshape(-1, size**2)
        jumps = (flat.T @ flat.conj()).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    else:
        jumps = lindbladian.jumps.superoperator.toarray()
    basis = np.kron(vectors, vectors.conj())
    rates, coherent = (
        vectors @ each @ vectors.conj().T for each in (lindbladian.rate_operator, lindbladian.coherent_term)
    )
    return basis @ jumps @ basis.conj().T, rates, coherent


def _simulator_step(simulator: Simulator) -> np.ndarray:
    """With c = 1 - √(1 - δ): the decay 1 - cR, a jump, or a depolarising error of weight c²(R - R²); then e^(-iδB)."""
    jumps, rates, coherent = _generator_parts(simulator)
    delta, one = simulator.delta, np.eye(len(rates))
    damping = 1 - math.sqrt(1 - delta)
    decay, rotation = one - damping * rates, expm(-1j * delta * coherent)
    errors = np.outer(one / len(one), damping**2 * (rates - rates @ rates).T)
    return np.kron(rotation, rotation.conj()) @ (np.kron(decay, decay.conj()) + delta * jumps + errors)


class MarkovChain:
    """The step of `ClassicalIsing`, with the methods of `Channel`. States are the probabilities of the basis states."""

    # Every flip has some chance.
    has_one_stationary_state = True

    def __init__(self, sampler: ClassicalIsing) -> None:
        spins, beta, sigma, self._noise = sampler.hamiltonian.width, sampler.beta, sampler.sigma_e, sampler.noise
        states = np.arange(2**spins)
        signs = 1 - 2 * (states[:, None] >> np.arange(spins) & 1)
        self._energies = sum(size * signs[:, list(on)].prod(axis=1) for _, on, size in sampler.hamiltonian.terms)
        self.gibbs = softmax(-beta * self._energies)
        flipped = states[:, None] ^ 1 << np.arange(spins)
        # The mean of exp(-β max(ω - C, 0)) over ω ~ N(ΔE, σ²), where u = ΔE - C.
        u = self._energies[flipped] - self._energies[:, None] + beta * sigma**2 / 2
        taken = ndtr(-u / sigma) + np.exp((beta * sigma) ** 2 / 2 - beta * u + log_ndtr(u / sigma - beta * sigma))
        chances = (taken * (1 - self._noise) + (1 - taken) * self._noise) / spins
        moves = sparse.csr_array((chances.ravel(), (flipped.ravel(), states.repeat(spins))))
        self._step = moves + sparse.diags_array(1 - chances.sum(axis=1))

    def state(self, start: Start) -> np.ndarray:
        if start.dense is None:
            return np.full(len(self.gibbs), 1 / len(self.gibbs))
        return np.abs(start.dense) ** 2 if start.dense.ndim == 1 else start.dense.diagonal().real

    def evolve(self, state: np.ndarray, steps: int) -> np.ndarray:
        for _ in range(steps):
            state = self._step @ state
        return state

    def settled(self, state: np.ndarray) -> np.ndarray:
        return self._stationary

    @property
    def without_errors(self) -> "MarkovChain":
        return self

    def energy(self, state: np.ndarray) -> float:
        return float(self._energies @ state)

    @staticmethod
    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return float(np.abs(first - second).sum() / 2)

    @cached_property
    def _stationary(self) -> np.ndarray:
        """Without noise the step has detailed balance. Otherwise (1 - P + 11ᵀ) p = 1 fixes both Pp = p and Σp = 1."""
        size = len(self.gibbs)
        return np.linalg.solve(np.eye(size) - self._step.toarray() + 1, np.ones(size)) if self._noise else self.gibbs


Exact = Channel | MarkovChain


def exact_step(sampler: Sampler) -> Exact:
    if isinstance(sampler, ClassicalIsing):
        return MarkovChain(sampler)
    if isinstance(sampler, Simulator):
        return Channel(_simulator_step(sampler), sampler)
    # Each ancilla's splitting is a dimension of the quadrature. Only a Gaussian pulse needs many nodes.
    channel, _ = exact_round(sampler, nodes=32 if sampler.ancillas == 1 else 6)
    return Channel(channel.reshape(len(channel) ** 2, -1), sampler)


class Judgement(NamedTuple):
    """The outcome, `right`, `wrong` or `undecided`, and the greatest distance of a start from the claimed state."""

    outcome: str
    distance: float | None = None


def judge(sampler: Sampler, starts: Sequence[Start], status: Status) -> Judgement:
    """Hold a verdict against the exact evolution of every start.

    `converged` claims the Gibbs state at the sufficient depth, and `steady` the step's one stationary state. With the
    warning `one_sector`, both claim the state in which the starts' sector settles, so each start must be near the limit
    of every start. `trapped` is wrong if all starts are near the one stationary state at twice the deepest depth.
    """
    if status.reason not in ("converged", "steady", "trapped"):
        return Judgement("undecided")
    exact = exact_step(sampler)
    states = [exact.state(start) for start in starts]
    is_of_sector = any(warning.code == "one_sector" for warning in status.warnings)
    if status.reason != "converged":
        targets = [exact.settled(state) for state in states]
    else:
        targets = [exact.without_errors.settled(state) for state in states] if is_of_sector else [exact.gibbs]
    depth = 2 * status.rungs[-1].depth if status.reason == "trapped" else status.sufficient_depth
    reached = [exact.evolve(state, depth) for state in states]
    distance = max(exact.distance(state, target) for state in reached for target in targets)
    if status.reason == "trapped":
        is_wrong = distance <= FAR and exact.has_one_stationary_state
    else:
        claims_uniqueness = status.reason == "steady" and not is_of_sector
        is_wrong = distance > FAR or (claims_uniqueness and not exact.has_one_stationary_state)
    return Judgement("wrong" if is_wrong else "right", distance)


class Trial(NamedTuple):
    """One system's run. `row` is the line of JSON that the trial writes for it."""

    sampler: Sampler
    starts: tuple[Start, ...]
    status: Status
    row: dict[str, Any]


def try_system(family: str, seed: int) -> Trial:
    """Draw a system, run it against a bare rule, and judge the verdict. Times are in CPU-seconds."""
    began = time.process_time()
    sampler, settings = draw(family, seed)
    status, starts = settle(sampler, seed, **settings), plan(sampler, **settings).starts
    ran = time.process_time()
    outcome, distance = judge(sampler, starts, status)
    ended = time.process_time()
    row = {
        "family": family,
        "seed": seed,
        "reason": str(status.reason),
        "outcome": outcome,
        "depth": status.sufficient_depth,
        "deepest": status.rungs[-1].depth if status.rungs else None,
        "distance": distance,
        "shots": status.shots,
        "steps": status.steps,
        "budget": settings["max_steps"],
        "seconds": round(ended - began, 3),
        "judge_seconds": round(ended - ran, 3),
        "warnings": [warning.code for warning in status.warnings],
        "starts": [start.name for start in starts],
    }
    return Trial(sampler, starts, status, row)
