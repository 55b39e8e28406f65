"""A round as gates, in no vendor's terms. The wires are the spins, then the ancillas."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from sampler_adapters.bath.formula import colours, second_order
from sampler_adapters.bath.rounds import Draws, Rounds
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.paulis import TURNS, Term


class Angle(NamedTuple):
    """`scale`, times the round's parameter with this index if it has one."""

    scale: float
    parameter: int | None = None


class Gate(NamedTuple):
    """`name` is u, h, sx, sxdg or cx, as in OpenQASM, or the letters of a P for the rotation exp(-i angle P / 2)."""

    name: str
    wires: tuple[int, ...]
    angles: tuple[Angle, ...] = ()


class Coupler(Protocol):
    """How the ancillas reach the couplings that were drawn. It has `width` parameters for each ancilla."""

    width: int

    def gates(self, ancillas: Sequence[int], firsts: Sequence[int], area: float) -> Iterator[Gate]:
        """exp(-i area A ⊗ X) for each ancilla, from its wire and the index of its first parameter."""

    def values(self, draws: Draws) -> Values:
        """With a last axis for those parameters."""


class Beside:
    """Each ancilla has a spin of its own, and one two-qubit gate. One-qubit gates turn that into the drawn Pauli.

    A label is a site times the number of `paulis`, plus a Pauli's place among them.
    """

    width = 2

    def __init__(self, sites: Sequence[int], paulis: str) -> None:
        self._sites, self._turns = sites, np.array([TURNS[letter] for letter in paulis])

    def gates(self, ancillas: Sequence[int], firsts: Sequence[int], area: float) -> Iterator[Gate]:
        # Ancillas that share a spin take turns.
        turns = colours([site] for site in self._sites)
        for turn in range(max(turns) + 1):
            now = [each for *each, own in zip(self._sites, ancillas, firsts, turns, strict=True) if own == turn]
            for site, ancilla, first in now:
                yield Gate("u", (site,), (Angle(1, first), Angle(0), Angle(1, first + 1)))
                yield Gate("h", (ancilla,))
            yield from (Gate("ZZ", (site, ancilla), (Angle(2 * area),)) for site, ancilla, _ in now)
            for site, ancilla, first in now:
                yield Gate("u", (site,), (Angle(-1, first), Angle(-1, first + 1), Angle(0)))
                yield Gate("h", (ancilla,))

    def values(self, draws: Draws) -> Values:
        return self._turns[draws.label % len(self._turns)]


class Anywhere:
    """Each ancilla has a gate for every coupling, with the weight ±1 for the one that was drawn, and 0 for the rest."""

    def __init__(self, couplings: Sequence[Term]) -> None:
        self._couplings, self.width = couplings, len(couplings)

    def gates(self, ancillas: Sequence[int], firsts: Sequence[int], area: float) -> Iterator[Gate]:
        for ancilla, first in zip(ancillas, firsts, strict=True):
            for at, (letters, qubits, size) in enumerate(self._couplings):
                yield Gate(letters + "X", (*qubits, ancilla), (Angle(2 * area * size, first + at),))

    def values(self, draws: Draws) -> Values:
        return np.asarray(draws.sign[..., None] * np.eye(self.width)[draws.label])


class RoundGates:
    """Couplings take turns with free evolution: a second-order product formula for H, and the ancillas' phases.

    Each ancilla's parameters are its Ω, its first bit, and those of the coupler. The ancillas begin in |0⟩, and the
    backend measures and resets them after the gates.

    Args:
        is_symmetric: Whether a slice has half of its coupling on either side of its free evolution, and not all of it
            in front. Halves that meet are one gate. With few slices this filters far better, for one more gate a round.

    Attributes:
        drift: That product formula.
        kicks: The area of each coupling in turn.
        parameters: Their number in a round.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        spins: int,
        ancillas: int,
        rounds: Rounds,
        slices: int,
        coupler: Coupler,
        *,
        is_symmetric: bool,
    ) -> None:
        self.spins, self.ancillas = spins, range(spins, spins + ancillas)
        self.drift = second_order(terms, rounds.duration / slices)
        self.parameters = ancillas * (2 + coupler.width)
        areas = rounds.pulse(slices)
        self.kicks = np.convolve(areas, [0.5, 0.5]) if is_symmetric else areas
        self._rounds, self._slices, self._coupler = rounds, slices, coupler

    def __iter__(self) -> Iterator[Gate]:
        firsts = range(0, self.parameters, 2 + self._coupler.width)
        ancillas, dt = list(zip(self.ancillas, firsts, strict=True)), self._rounds.duration / self._slices
        yield from (Gate("X", (ancilla,), (Angle(math.pi, first + 1),)) for ancilla, first in ancillas)
        for done, area in enumerate(self.kicks.tolist()):
            yield from self._coupler.gates(self.ancillas, [first + 2 for first in firsts], area)
            if done < self._slices:
                yield from self.drift_gates()
                yield from (Gate("Z", (ancilla,), (Angle(-dt, first),)) for ancilla, first in ancillas)

    def drift_gates(self) -> Iterator[Gate]:
        return (Gate(letters, qubits, (Angle(2 * angle),)) for letters, qubits, angle in self.drift)

    def values(self, draws: Draws) -> Values:
        """A row of every round's parameters for each schedule, which is the draws' first axis."""
        columns = [draws.frequency[..., None], draws.before[..., None], self._coupler.values(draws)]
        return np.concatenate(columns, axis=-1).reshape(len(draws.frequency), -1)


def in_z_basis(rotation: Gate) -> tuple[list[Gate], list[Gate]]:
    """The one-qubit gates before and after which a Pauli rotation is one about Z on each wire."""
    acting = list(zip(rotation.name, rotation.wires, strict=True))
    into, out = ({"X": "h", "Y": undo} for undo in ("sx", "sxdg"))
    return (
        [Gate(into[letter], (wire,)) for letter, wire in acting if letter != "Z"],
        [Gate(out[letter], (wire,)) for letter, wire in reversed(acting) if letter != "Z"],
    )


def elementary(gate: Gate, native: frozenset[str]) -> list[Gate]:
    """A Pauli rotation that is not native becomes a turn about Z of the wires' parity."""
    if gate.name in native or not gate.name.isupper():
        return [gate]
    into, out = in_z_basis(gate)
    ladder = [Gate("cx", pair) for pair in pairwise(gate.wires)]
    return [*into, *ladder, Gate("Z", gate.wires[-1:], gate.angles), *ladder[::-1], *out]


def two_qubit_cost(gates: Iterable[Gate]) -> tuple[int, int]:
    """Their number and their depth, where any two wires are neighbours and a rotation of two is one gate."""
    count, depths = 0, Counter[int]()
    for whole in gates:
        for gate in elementary(whole, frozenset([whole.name] if len(whole.wires) < 3 else [])):
            if len(gate.wires) == 2:
                count, (first, second) = count + 1, gate.wires
                depths[first] = depths[second] = 1 + max(depths[first], depths[second])
    return count, max(depths.values(), default=0)
