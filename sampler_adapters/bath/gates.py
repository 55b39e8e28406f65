"""A round as gates, in no vendor's terms: the product formula for H, the couplings, and routes between far qubits.

The wires are the spins, then the ancillas.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from sampler_adapters.bath.rounds import Draws, Rounds
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.paulis import TURNS, Term


def colours(footprints: Iterable[Iterable[Hashable]]) -> list[int]:
    """For each set of qubits, the first colour that none of them has yet. Gates of one colour can run at once."""
    used: defaultdict[Hashable, set[int]] = defaultdict(set)
    found = []
    for footprint in map(list, footprints):
        taken = set().union(*(used[qubit] for qubit in footprint))
        found.append(colour := min(set(range(len(taken) + 1)) - taken))
        for qubit in footprint:
            used[qubit].add(colour)
    return found


def by_colour(terms: Sequence[Term]) -> list[Term]:
    """The terms in layers, so that a circuit's depth does not grow with the system. A bond's terms stay together."""
    bonds = list(dict.fromkeys(term.qubits for term in terms if len(term.qubits) > 1))
    layer = dict(zip(bonds, colours(bonds), strict=True))
    place = {bond: at for at, bond in enumerate(bonds)}
    return sorted(terms, key=lambda term: (layer.get(term.qubits, -1), place.get(term.qubits, -1)))


def first_order(terms: Sequence[Term], time: float) -> list[Term]:
    """exp(-iHt) as one rotation exp(-icP) for each term, given as the term cP. The widest terms come first."""
    ordered = sorted((term for term in terms if term.letters), key=lambda term: -len(term.letters))
    return [term._replace(coefficient=time * term.coefficient) for term in ordered]


def second_order(terms: Sequence[Term], time: float) -> list[Term]:
    """exp(-iHt) as rotations exp(-icP), each given as the term cP.

    The widest terms are innermost, where those that commute are applied only once.
    """
    ordered = sorted((term for term in terms if term.letters), key=lambda term: len(term.letters))
    inner, on_qubit = len(ordered), defaultdict[int, list[Term]](list)
    for term in reversed(ordered):
        if not all(term.commutes_with(other) for qubit in term.qubits for other in on_qubit[qubit]):
            break
        inner -= 1
        for qubit in term.qubits:
            on_qubit[qubit].append(term)
    parts = ((ordered[:inner], 0.5), (ordered[inner:], 1.0), (ordered[:inner][::-1], 0.5))
    return [term._replace(coefficient=share * time * term.coefficient) for part, share in parts for term in part]


def local_spectrum(terms: Sequence[Term]) -> float:
    """The most energy that a change to one qubit can exchange, to first order."""
    touching = defaultdict[int, float](float)
    for term in terms:
        for qubit in term.qubits:
            touching[qubit] += abs(term.coefficient)
    return 2 * max(touching.values(), default=0.0)


class Angle(NamedTuple):
    """`scale`, times the round's parameter with this index if it has one."""

    scale: float
    parameter: int | None = None


class QuantumGate(NamedTuple):
    """`name` is u, h, sx, sxdg or cx, as in OpenQASM, or the letters of a P for the rotation exp(-i angle P / 2)."""

    name: str
    wires: tuple[int, ...]
    angles: tuple[Angle, ...] = ()


class Coupler(Protocol):
    """How the ancillas reach the couplings that were drawn. It has `width` parameters for each ancilla."""

    width: int

    def gates(self, ancillas: Sequence[int], firsts: Sequence[int], area: float) -> Iterator[QuantumGate]:
        """exp(-i area A ⊗ X) for each ancilla, from its wire and the index of its first parameter."""

    def values(self, draws: Draws) -> Values:
        """The coupler's parameter values for the draws, along a new last axis."""


class Beside:
    """Each ancilla has a spin of its own, and one two-qubit gate. One-qubit gates turn that into the drawn Pauli.

    A label is a site times the number of `paulis`, plus a Pauli's place among them.
    """

    width = 2

    def __init__(self, sites: Sequence[int], paulis: str) -> None:
        self._sites, self._turns = sites, np.array([TURNS[letter] for letter in paulis])

    def gates(self, ancillas: Sequence[int], firsts: Sequence[int], area: float) -> Iterator[QuantumGate]:
        # Ancillas that share a spin take turns.
        turns = colours([site] for site in self._sites)
        for turn in range(max(turns) + 1):
            now = [each for *each, own in zip(self._sites, ancillas, firsts, turns, strict=True) if own == turn]
            for site, ancilla, first in now:
                yield QuantumGate("u", (site,), (Angle(1, first), Angle(0), Angle(1, first + 1)))
                yield QuantumGate("h", (ancilla,))
            yield from (QuantumGate("ZZ", (site, ancilla), (Angle(2 * area),)) for site, ancilla, _ in now)
            for site, ancilla, first in now:
                yield QuantumGate("u", (site,), (Angle(-1, first), Angle(-1, first + 1), Angle(0)))
                yield QuantumGate("h", (ancilla,))

    def values(self, draws: Draws) -> Values:
        return self._turns[draws.label % len(self._turns)]


class Anywhere:
    """Each ancilla has a gate for every coupling, with the weight ±1 for the one that was drawn, and 0 for the rest."""

    def __init__(self, couplings: Sequence[Term]) -> None:
        self._couplings, self.width = couplings, len(couplings)

    def gates(self, ancillas: Sequence[int], firsts: Sequence[int], area: float) -> Iterator[QuantumGate]:
        for ancilla, first in zip(ancillas, firsts, strict=True):
            for at, (letters, qubits, size) in enumerate(self._couplings):
                yield QuantumGate(letters + "X", (*qubits, ancilla), (Angle(2 * area * size, first + at),))

    def values(self, draws: Draws) -> Values:
        return np.asarray(draws.sign[..., None] * np.eye(self.width)[draws.label])


class Slicing(Enum):
    """Where a slice has its coupling. The product formula for H is of second order, unless it says otherwise."""

    #: Half on either side of the free evolution. Halves that meet are one gate. With few slices this filters far
    #: better than the others, for one more gate a round.
    COUPLING_AROUND = auto()
    COUPLING_FIRST = auto()
    #: After a first-order product formula.
    COUPLING_LAST = auto()
    #: Between two halves of the free evolution. Halves that meet are one product formula.
    COUPLING_BETWEEN = auto()


def kick_areas(rounds: Rounds, slices: int, slicing: Slicing) -> Values:
    """The area of each coupling gate of a round in turn."""
    areas = rounds.pulse(slices)
    return np.convolve(areas, [0.5, 0.5]) if slicing is Slicing.COUPLING_AROUND else areas


class RoundGates:
    """Couplings take turns with free evolution: a product formula for H, and the ancillas' phases.

    Each ancilla's parameters are its Ω, its first bit, and those of the coupler. The ancillas begin in |0⟩, and the
    backend measures and resets them after the gates.

    Attributes:
        drift: The product formula for H between two couplings.
        opening: The product formula before the first coupling, and `closing` that after the last. The ancillas are
            then in basis states or about to be measured, so they need no phases.
        kicks: The area of each coupling in turn.
        parameters: The number of parameters in a round.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        spins: int,
        ancillas: int,
        rounds: Rounds,
        slices: int,
        coupler: Coupler,
        slicing: Slicing,
    ) -> None:
        self.spins, self.ancillas = spins, range(spins, spins + ancillas)
        dt = rounds.duration / slices
        self.drift = (first_order if slicing is Slicing.COUPLING_LAST else second_order)(terms, dt)
        self.closing = second_order(terms, dt / 2) if slicing is Slicing.COUPLING_BETWEEN else []
        self.opening = self.drift if slicing is Slicing.COUPLING_LAST else self.closing
        self.parameters = ancillas * (2 + coupler.width)
        self.kicks = kick_areas(rounds, slices, slicing)
        self._drifts = slices if slicing is Slicing.COUPLING_FIRST else len(self.kicks) - 1
        self._rounds, self._slices, self._coupler = rounds, slices, coupler

    def __iter__(self) -> Iterator[QuantumGate]:
        firsts = range(0, self.parameters, 2 + self._coupler.width)
        ancillas, dt = list(zip(self.ancillas, firsts, strict=True)), self._rounds.duration / self._slices
        yield from (QuantumGate("X", (ancilla,), (Angle(math.pi, first + 1),)) for ancilla, first in ancillas)
        yield from _rotations(self.opening)
        for done, area in enumerate(self.kicks.tolist()):
            yield from self._coupler.gates(self.ancillas, [first + 2 for first in firsts], area)
            if done < self._drifts:
                yield from self.drift_gates()
                yield from (QuantumGate("Z", (ancilla,), (Angle(-dt, first),)) for ancilla, first in ancillas)
        yield from _rotations(self.closing)

    def drift_gates(self) -> Iterator[QuantumGate]:
        return _rotations(self.drift)

    def values(self, draws: Draws) -> Values:
        """A row of every round's parameters for each schedule, which is the draws' first axis."""
        columns = [draws.frequency[..., None], draws.before[..., None], self._coupler.values(draws)]
        return np.concatenate(columns, axis=-1).reshape(len(draws.frequency), -1)


def _rotations(formula: Iterable[Term]) -> Iterator[QuantumGate]:
    return (QuantumGate(letters, qubits, (Angle(2 * angle),)) for letters, qubits, angle in formula)


def in_z_basis(rotation: QuantumGate) -> tuple[list[QuantumGate], list[QuantumGate]]:
    """The one-qubit gates before and after which a Pauli rotation is one about Z on each wire."""
    acting = list(zip(rotation.name, rotation.wires, strict=True))
    into, out = ({"X": "h", "Y": undo} for undo in ("sx", "sxdg"))
    return (
        [QuantumGate(into[letter], (wire,)) for letter, wire in acting if letter != "Z"],
        [QuantumGate(out[letter], (wire,)) for letter, wire in reversed(acting) if letter != "Z"],
    )


def elementary(gate: QuantumGate, native: frozenset[str]) -> list[QuantumGate]:
    """A Pauli rotation that is not native becomes a turn about Z of the wires' parity."""
    if gate.name in native or not gate.name.isupper():
        return [gate]
    into, out = in_z_basis(gate)
    ladder = [QuantumGate("cx", pair) for pair in pairwise(gate.wires)]
    return [*into, *ladder, QuantumGate("Z", gate.wires[-1:], gate.angles), *ladder[::-1], *out]


def two_qubit_cost(gates: Iterable[QuantumGate]) -> tuple[int, int]:
    """The count and depth of two-qubit gates, where any two wires are neighbours and a rotation of two is one gate."""
    count, depths = 0, Counter[int]()
    for whole in gates:
        for gate in elementary(whole, frozenset([whole.name] if len(whole.wires) < 3 else [])):
            if len(gate.wires) == 2:
                count, (first, second) = count + 1, gate.wires
                depths[first] = depths[second] = 1 + max(depths[first], depths[second])
    return count, max(depths.values(), default=0)


#: For each pair of wires that a gate joins, the wires from the first to the second, both included.
Paths = Mapping[tuple[int, ...], tuple[int, ...]]


def routed(gates: Iterable[QuantumGate], paths: Paths) -> Iterator[QuantumGate]:
    """Two-qubit rotations in a row that commute are put in layers by their paths, so the depth stays bounded."""
    waiting: list[QuantumGate] = []
    for gate in gates:
        is_pair = gate.wires in paths
        if not (is_pair and all(_commute(gate, other) for other in waiting if set(gate.wires) & set(other.wires))):
            yield from _layered(waiting, paths)
            waiting = []
        if is_pair:
            waiting.append(gate)
        else:
            yield gate
    yield from _layered(waiting, paths)


def _commute(first: QuantumGate, second: QuantumGate) -> bool:
    return Term(first.name, first.wires, 0).commutes_with(Term(second.name, second.wires, 0))


def _layered(gates: list[QuantumGate], paths: Paths) -> Iterator[QuantumGate]:
    layers = colours(paths[gate.wires] for gate in gates)
    for at in sorted(range(len(gates)), key=layers.__getitem__):
        yield from _bridged(gates[at], paths[gates[at].wires])


def _bridged(gate: QuantumGate, path: tuple[int, ...]) -> list[QuantumGate]:
    """Two CNOTs hand a qubit's Z on to its neighbour, whatever that holds, and two more take it back."""
    if len(path) == 2:
        return [gate]
    into, out = in_z_basis(gate)
    relay = [QuantumGate("cx", wires) for near, far in pairwise(path[:-1]) for wires in ((far, near), (near, far))]
    return [*into, *relay, QuantumGate("ZZ", path[-2:], gate.angles), *relay[::-1], *out]
