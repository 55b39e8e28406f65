"""The order in which a round's gates pass over a large state.

Three things cut the work:

- An ancilla joins the state just before its first coupling, and is measured just after its last. A gate that need not
  come between the two acts on a state without that ancilla. In a short round, few ancillas are in the state at once.
- Gates on the same qubits become one, and so do diagonal gates that meet. X rotations go two to a pass.
- A sweep takes the state a tile at a time, and applies to each tile every gate that stays within it.

A state's index has the spins' bits and then the ancillas' slots. Its lowest bits run along a chunk, and a tile is the
chunks that differ only in the bits that its sweep flips.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.bath.schedules import BathDesign
from sampler_adapters.physics.numerics import Values
from sampler_adapters.physics.operators.paulis import Term
from sampler_adapters.simulator.step_tables import LANES

# A chunk takes 8 KiB, and a tile 256 KiB, which fits a core's second cache.
CHUNK_BITS, TILE_BITS = 10, 5
NONE = -1
# The most gates that a gate is moved past. Without a limit, a long round's plan would take quadratic time.
_LOOK_AHEAD = 500


class Kind(IntEnum):
    """What a step does to a tile."""

    GATE = 0
    PHASES = 1
    JOIN = 2
    WEIGH = 3
    TWO_ROTATIONS = 4


class Gate(NamedTuple):
    """ψ[k] becomes own[s] ψ[k] + other[s] ψ[k ^ flips], where s is the parity of k & signs.

    Attributes:
        ancilla: The ancilla of a coupling, which then has an `area`, or of an ancilla's phase. The masks of these two
            only say which qubits they may touch, since the rest is drawn in each round.
    """

    flips: int
    signs: int
    own: tuple[complex, complex] = (1, 1)
    other: tuple[complex, complex] = (0, 0)
    ancilla: int = NONE
    area: float = 0.0


class Plan(NamedTuple):
    """A round, as tables for the compiled loop.

    Attributes:
        sweeps: For each sweep: its first step, the end of its steps, the bits that vary within a tile, those that vary
            among the tiles, and the ancilla that is measured after it, with its slot's bit.
        steps: For each step: its `Kind`, an ancilla, flips, signs, and three more numbers. A `GATE` has its row of
            `factors`. One with an ancilla is skipped unless that ancilla drew the Pauli in its next column. `PHASES`
            has its row of `tables`, and the first and the end of its rows of `terms` and `angles`. `TWO_ROTATIONS` has
            the second one's flips in place of signs, and the first one's row of `factors`.
        factors: By gate and parity, the real and imaginary parts of `own` and `other`, in each lane.
        tables: Phases along a chunk, laid out as a state is.
        terms: The signs and the ancilla of each diagonal rotation that differs among chunks.
    """

    sweeps: NDArray[np.int64]
    steps: NDArray[np.int64]
    factors: NDArray[np.float32]
    tables: NDArray[np.float32]
    terms: NDArray[np.int64]
    angles: Values


def mask_of(term: Term, letters: str) -> int:
    """The qubits on which a term has one of these letters."""
    return sum(1 << qubit for letter, qubit in zip(term.letters, term.qubits, strict=True) if letter in letters)


def in_lanes(amplitudes: NDArray[np.complex128]) -> NDArray[np.float32]:
    """The layout of a state: `LANES` real parts, their imaginary parts, and so on."""
    return np.ascontiguousarray(amplitudes.view(float).reshape(-1, LANES, 2).swapaxes(1, 2), np.float32).ravel()


class Planner:
    """Plans the rounds of a design.

    Attributes:
        chunk: The number of amplitudes in a chunk.
    """

    def __init__(self, design: BathDesign) -> None:
        self._design, self.chunk = design, 1 << min(design.spins, CHUNK_BITS)
        formulas = design.gates.opening, design.gates.drift, design.gates.closing
        self._opening, self._drift, self._closing = (_merged(map(_rotation, formula)) for formula in formulas)

    def plan(self, sites: Sequence[int]) -> Plan:
        """The plan for a round whose ancillas are on these spins.

        The last ancilla is measured first, so a round's uniform number picks the same bits as in `round_loop`.
        """
        spins, ancillas = self._design.spins, len(sites)
        pending, writer = _merged(self._gates(sites)), _Writer(self._design, self.chunk)
        absent = ((1 << ancillas) - 1) << spins

        def is_present(gate: Gate) -> bool:
            return not gate.flips & absent

        for ancilla in reversed(range(ancillas)):
            while True:
                if not writer.slots:
                    ready, pending = _split(pending, is_present)
                    writer.apply(ready)
                needed, later = _needed_by(pending, 1 << spins + ancilla)
                ready, blocked = _split(needed, is_present)
                writer.apply(ready)
                pending = blocked + later
                if not blocked:
                    break
                writer.join(blocked[0].ancilla)
                absent ^= 1 << spins + blocked[0].ancilla
            writer.measure(ancilla)
        writer.apply(pending)
        return writer.finish()

    def _gates(self, sites: Sequence[int]) -> Iterator[Gate]:
        wires = [1 << wire for wire in self._design.gates.ancillas]
        yield from self._opening
        for done, area in enumerate(self._design.gates.kicks.tolist()):
            if done:
                yield from self._drift
                yield from (Gate(0, wire, ancilla=ancilla) for ancilla, wire in enumerate(wires))
            for ancilla, (site, wire) in enumerate(zip(sites, wires, strict=True)):
                yield Gate(1 << site | wire, 1 << site, ancilla=ancilla, area=area)
        yield from self._closing


def _rotation(term: Term) -> Gate:
    """exp(-icP), for the term cP."""
    flips, signs = mask_of(term, "XY"), mask_of(term, "YZ")
    cosine, factor = math.cos(term.coefficient), -1j * math.sin(term.coefficient) * (-1j) ** term.letters.count("Y")
    if flips:
        return Gate(flips, signs, (cosine, cosine), (factor, -factor if signs else factor))
    return Gate(0, signs, (cosine + factor, cosine - factor))


def _merged(gates: Iterable[Gate]) -> list[Gate]:
    """Joins each gate to the last one on its qubits if their product is a `Gate`, as that of XX, YY and ZZ is."""
    merged: list[Gate] = []
    places: dict[int, int] = {}
    for gate in gates:
        qubits = gate.flips | gate.signs
        if gate.ancilla == NONE and qubits in places and (product := _product(merged[places[qubits]], gate)):
            merged[places[qubits]] = product
            continue
        places = {others: place for others, place in places.items() if not others & qubits}
        if gate.ancilla == NONE:
            places[qubits] = len(merged)
        merged.append(gate)
    return merged


def _product(first: Gate, second: Gate) -> Gate | None:
    flips, signs = first.flips | second.flips, first.signs | second.signs
    if {first.flips, second.flips} - {0, flips} or {first.signs, second.signs} - {0, signs}:
        return None
    if not (first.flips and second.flips) and flips.bit_count() == 1:
        # A Z costs nothing among the other diagonal gates, and would double the cost of an X.
        return None
    turn = (flips & signs).bit_count() & 1
    own = [second.own[s] * first.own[s] + second.other[s] * first.other[s ^ turn] for s in (0, 1)]
    other = [second.own[s] * first.other[s] + second.other[s] * first.own[s ^ turn] for s in (0, 1)]
    return Gate(flips, signs, (own[0], own[1]), (other[0], other[1]))


def _split(gates: list[Gate], is_wanted: Callable[[Gate], bool]) -> tuple[list[Gate], list[Gate]]:
    """The wanted gates that can go before all the others, and those others.

    Two gates may change places if both are diagonal on every qubit that they share.
    """
    taken: list[Gate] = []
    left: list[Gate] = []
    flipped = touched = 0
    for at, gate in enumerate(gates):
        if len(left) > _LOOK_AHEAD:
            return taken, left + gates[at:]
        if gate.flips & touched or gate.signs & flipped or not is_wanted(gate):
            left.append(gate)
            flipped, touched = flipped | gate.flips, touched | gate.flips | gate.signs
        else:
            taken.append(gate)
    return taken, left


def _needed_by(gates: list[Gate], wire: int) -> tuple[list[Gate], list[Gate]]:
    """The gates that must come before an ancilla is measured, and those that can wait."""
    later, needed = _split(gates[::-1], lambda gate: not (gate.flips | gate.signs) & wire)
    return needed[::-1], later[::-1]


class _Writer:
    """Cuts gates into sweeps, and writes their tables.

    Attributes:
        slots: The bit of each ancilla that is now in the state.
    """

    def __init__(self, design: BathDesign, chunk: int) -> None:
        self._paulis, self._spins, self._chunk = design.paulis, (1 << design.spins) - 1, chunk
        self.slots: dict[int, int] = {}
        self._sweeps: list[tuple[int, ...]] = []
        self._steps: list[tuple[int, ...]] = []
        self._gates: list[Gate] = []
        self._terms: list[tuple[int, int]] = []
        self._angles: list[float] = []
        self._tables: dict[tuple[tuple[int, float], ...], int] = {(): 0}
        self._first_step = self._tile = 0

    def apply(self, gates: list[Gate]) -> None:
        while gates:
            taken, gates = _split(gates, self._widen_tile)
            while taken:
                flipping, taken = _split(taken, lambda gate: gate.flips != 0)
                for are_paired, run in groupby(flipping, _can_be_paired):
                    self._write_gates(list(run), are_paired)
                diagonal, taken = _split(taken, lambda gate: not gate.flips)
                if diagonal:
                    self._write_phases(diagonal)
            if gates:
                self._end_sweep()

    def join(self, ancilla: int) -> None:
        self._end_sweep()
        used = self._spins | sum(self.slots.values())
        self._tile = self.slots[ancilla] = ~used & used + 1
        self._steps.append((Kind.JOIN, ancilla, self._tile, 0, 0, 0, 0))

    def measure(self, ancilla: int) -> None:
        self._steps.append((Kind.WEIGH, ancilla, 0, 0, 0, 0, 0))
        self._end_sweep(ancilla)
        del self.slots[ancilla]

    def finish(self) -> Plan:
        self._end_sweep()
        signs = np.array([gate.signs for gate in self._gates])[:, None, None]
        parities = (np.bitwise_count(signs & np.arange(LANES)) + np.arange(2)[:, None]) & 1
        pairs = np.array([(gate.own, gate.other) for gate in self._gates], complex).swapaxes(1, 2).copy().view(float)
        factors = pairs[np.arange(len(pairs))[:, None, None], parities].swapaxes(2, 3)
        return Plan(
            np.array(self._sweeps, np.int64),
            np.array(self._steps, np.int64),
            np.ascontiguousarray(factors, np.float32).ravel(),
            np.concatenate([_table(terms, self._chunk) for terms in self._tables]),
            np.array(self._terms, np.int64).reshape(-1, 2),
            np.array(self._angles, float),
        )

    def _placed(self, mask: int, ancilla: int) -> int:
        """A gate's mask with its ancilla's slot in place of its ancilla's wire."""
        return mask & self._spins | self.slots[ancilla] if mask > self._spins else mask

    def _widen_tile(self, gate: Gate) -> bool:
        """Whether the tile can take in the bits that a gate flips, which it then does."""
        tile = self._tile | self._placed(gate.flips, gate.ancilla) & -self._chunk
        if self._tile and tile != self._tile and tile.bit_count() > TILE_BITS:
            return False
        self._tile = tile
        return True

    def _end_sweep(self, measured: int = NONE) -> None:
        if len(self._steps) > self._first_step:
            outer = (self._spins | sum(self.slots.values())) & -self._chunk & ~self._tile
            bits = self._tile, outer, measured, self.slots.get(measured, 0)
            self._sweeps.append((self._first_step, len(self._steps), *bits))
        self._first_step, self._tile = len(self._steps), 0

    def _write_gates(self, run: list[Gate], are_paired: bool) -> None:
        for at, gate in enumerate(run):
            if at and are_paired and self._steps[-1][0] == Kind.GATE and gate.flips != run[at - 1].flips:
                self._steps[-1] = Kind.TWO_ROTATIONS, NONE, run[at - 1].flips, gate.flips, len(self._gates) - 1, 0, 0
                self._gates.append(gate)
            else:
                self._write_gate(gate)

    def _write_gate(self, gate: Gate) -> None:
        choices, slot = [gate], self.slots.get(gate.ancilla, 0)
        if gate.ancilla != NONE:
            wires = gate.signs.bit_length() - 1, slot.bit_length() - 1
            choices = [_rotation(Term(pauli + "X", wires, gate.area)) for pauli in self._paulis]
        for pauli, choice in enumerate(choices):
            self._steps.append((Kind.GATE, gate.ancilla, choice.flips, choice.signs, len(self._gates), pauli, 0))
            self._gates.append(choice)

    def _write_phases(self, run: list[Gate]) -> None:
        """Rotations within a chunk become a table. The others take one step for each of their masks within a chunk."""
        within = self._chunk - 1
        inside = tuple((gate.signs, _angle(gate)) for gate in run if gate.signs <= within)
        table = self._tables.setdefault(inside, len(self._tables))
        outside = sorted((gate for gate in run if gate.signs > within), key=lambda gate: gate.signs & within)
        groups = [(signs, list(group)) for signs, group in groupby(outside, lambda gate: gate.signs & within)]
        for signs, group in groups or [(0, [])]:
            first = len(self._terms)
            self._terms += [(self._placed(gate.signs, gate.ancilla), gate.ancilla) for gate in group]
            self._angles += map(_angle, group)
            self._steps.append((Kind.PHASES, NONE, 0, signs, table, first, len(self._terms)))
            table = 0


def _can_be_paired(gate: Gate) -> bool:
    """Whether a gate is the X rotation of one spin, and keeps each amplitude in its lane."""
    return not gate.signs and gate.flips.bit_count() == 1 and gate.flips >= LANES


def _angle(diagonal: Gate) -> float:
    return -math.atan2(diagonal.own[0].imag, diagonal.own[0].real)


@lru_cache(1024)
def _table(terms: tuple[tuple[int, float], ...], chunk: int) -> NDArray[np.float32]:
    angles, basis = np.zeros(chunk), np.arange(chunk)
    for signs, angle in terms:
        angles += np.where(np.bitwise_count(basis & signs) & 1, -angle, angle)
    return in_lanes(np.exp(-1j * angles))
