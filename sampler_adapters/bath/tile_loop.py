"""The loops that follow a round's `Plan` on a large state, compiled by Numba.

Measuring an ancilla moves no amplitudes. Its slot keeps the bit that was found, and later sweeps leave the other half
of the state alone. The next ancilla in that slot takes the kept bit to stand for its own first bit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.bath.round_plan import NONE, Kind, Plan
from sampler_adapters.physics.numerics import Values
from sampler_adapters.simulator.compiling import cached_lean, inner
from sampler_adapters.simulator.step_tables import LANES
from sampler_adapters.simulator.vectors import (
    exchanged,
    load,
    load_singles,
    parity,
    spread,
    spread_single,
    store,
    total,
)

Row = NDArray[np.float32]
Integers = NDArray[np.int64]

# By a mask of the lowest bits, the sign that it gives each lane of a vector, and then the opposite signs.
_LANE_SIGNS = np.array(
    [[(-1) ** ((mask & k).bit_count() + k // LANES) for k in range(2 * LANES)] for mask in range(LANES)], np.float32
)


class Shot(NamedTuple):
    """A trajectory on its way.

    Attributes:
        state: The amplitudes, laid out by `in_lanes`.
        weights: Each chunk's squared norm, when an ancilla is about to be measured.
        kept: One number: the bits that the slots kept at their last measurements.
        norm: One number: the state's squared norm. The next ancilla that joins brings it back to 1.
        chances: A uniform number for each round, which each measurement spreads over [0, 1) again.
        turns: Ω dt, by round and ancilla, as are the others.
        pauli: The place of the coupling's Pauli among those of the design.
    """

    state: Row
    weights: Values
    kept: Integers
    norm: Values
    chances: Values
    turns: Values
    pauli: Integers
    before: Integers
    after: NDArray[np.bool_]


@cached_lean
def sweep(shot: Shot, plan: Plan, step: int, chunk: int, first: int, end: int, part: int, parts: int) -> None:
    """Applies the sweeps from `first` to `end` of the round `step` to one of some equal parts of the tiles.

    Parts can run at once, a sweep at a time, and their caller then ends it. One loop serves for any number of parts,
    since two compiled copies of a gate may round differently.
    """
    for at in range(first, end):
        _sweep(shot, plan, step, chunk, at, part, parts)
        if parts == 1:
            end_sweep(shot, plan, step, chunk, at)


@inner
def _sweep(shot: Shot, plan: Plan, step: int, chunk: int, at: int, part: int, parts: int) -> None:
    first, end, within, among = plan.sweeps[at, 0], plan.sweeps[at, 1], plan.sweeps[at, 2], plan.sweeps[at, 3]
    tiles, tile, bits = 1, 0, among
    while bits:
        tiles, bits = 2 * tiles, bits & bits - 1
    for count in range(tiles * (part + 1) // parts):
        if count >= tiles * part // parts:
            for row in range(first, end):
                _step(shot, plan, step, chunk, row, tile | shot.kept[0] & ~(within | among), within)
        tile = (tile - among) & among


@cached_lean
def end_sweep(shot: Shot, plan: Plan, step: int, chunk: int, at: int) -> None:
    """Measures the sweep's ancilla, if it has one. The sums have one order, however the tiles were shared out."""
    if plan.steps[plan.sweeps[at, 0], 0] == Kind.JOIN.value:
        shot.norm[0] = 1.0
    ancilla, slot, varying = plan.sweeps[at, 4], plan.sweeps[at, 5], plan.sweeps[at, 2] | plan.sweeps[at, 3]
    if ancilla == NONE:
        return
    same, changed, bits = 0.0, 0.0, 0
    while True:
        weight = shot.weights[(bits | shot.kept[0] & ~varying) // chunk]
        if (bits ^ shot.kept[0]) & slot:
            changed += weight
        else:
            same += weight
        bits = (bits - varying) & varying
        if not bits:
            break
    zero, one = (changed, same) if shot.before[step, ancilla] else (same, changed)
    point = shot.chances[step] * (zero + one)
    found = point >= zero and one > 0
    shot.after[step, ancilla], shot.norm[0] = found, one if found else zero
    shot.chances[step] = (point - zero) / one if found else point / zero
    if found != shot.before[step, ancilla]:
        shot.kept[0] ^= slot


@inner
def _step(shot: Shot, plan: Plan, step: int, chunk: int, row: int, tile: int, within: int) -> None:
    kind, ancilla, flips, signs = plan.steps[row, 0], plan.steps[row, 1], plan.steps[row, 2], plan.steps[row, 3]
    if kind == Kind.GATE.value and ancilla != NONE and shot.pauli[step, ancilla] != plan.steps[row, 5]:
        return
    state, place, bits = shot.state, plan.steps[row, 4], 0
    while True:
        first = tile | bits
        if kind == Kind.GATE.value:
            is_first_of_pair = (first ^ flips) & -chunk >= first
            if is_first_of_pair and signs:
                _gate(state, first, chunk, flips, signs, plan.factors, 8 * LANES * place)
            elif is_first_of_pair:
                _x_rotation(state, first, chunk, flips, plan.factors, 8 * LANES * place)
        elif kind == Kind.TWO_ROTATIONS.value:
            if not first & (flips | signs):
                _two_rotations(state, first, chunk, flips, signs, plan.factors, 8 * LANES * place)
        elif kind == Kind.PHASES.value:
            angle = _angle(shot, plan, step, row, first)
            _phases(state, first, chunk, signs, angle, plan.tables, 2 * chunk * place)
        elif kind == Kind.JOIN.value:
            # The half that is dropped is finite, so a factor of 0 clears it.
            factor = spread_single(0.0 if (first ^ shot.kept[0]) & flips else shot.norm[0] ** -0.5)
            for k in range(2 * first, 2 * (first + chunk), LANES):
                store(state, (k,), factor * load_singles(state, (k,)))
        else:
            squares = spread(0.0)
            for k in range(2 * first, 2 * (first + chunk), 2 * LANES):
                x, y = load(state, (k,)), load(state, (k + LANES,))
                squares += x * x + y * y
            shot.weights[first // chunk] = total(squares)
        bits = (bits - within) & within
        if not bits:
            return


@inner
def _angle(shot: Shot, plan: Plan, step: int, row: int, first: int) -> float:
    """The sum of a step's diagonal rotations, with their signs at the start of a chunk."""
    angle = 0.0
    for term in range(plan.steps[row, 5], plan.steps[row, 6]):
        signs, ancilla = plan.terms[term, 0], plan.terms[term, 1]
        if ancilla == NONE:
            angle += (1 - 2 * parity(first & signs)) * plan.angles[term]
        else:
            bit = parity((first ^ shot.kept[0]) & signs) ^ shot.before[step, ancilla]
            angle += (bit - 0.5) * shot.turns[step, ancilla]
    return angle


@inner
def _phases(state: Row, first: int, chunk: int, signs: int, angle: float, tables: Row, table: int) -> None:
    """Multiplies a chunk by a table and by exp(-i angle s), with s = (-1)^|k & signs|."""
    cosine, sine = spread_single(math.cos(angle)), spread_single(-math.sin(angle))
    for k in range(0, chunk, LANES):
        signed = sine * load_singles(_LANE_SIGNS, (signs & LANES - 1, LANES * parity(k & signs)))
        u, v, at = cosine, signed, 2 * (first + k)
        # The first table is all ones.
        if table:
            a, b = load_singles(tables, (table + 2 * k,)), load_singles(tables, (table + 2 * k + LANES,))
            u, v = cosine * a - signed * b, cosine * b + signed * a
        x, y = load_singles(state, (at,)), load_singles(state, (at + LANES,))
        store(state, (at,), u * x - v * y)
        store(state, (at + LANES,), u * y + v * x)


@inner
def _gate(state: Row, first: int, chunk: int, flips: int, signs: int, factors: Row, place: int) -> None:
    """Applies a `Gate` to a chunk and to the chunk that it is paired with, which may be the same."""
    near, far, signs = flips & LANES - 1, flips & -LANES, signs & -LANES
    if not far:
        for k in range(first, first + chunk, LANES):
            x, y = load_singles(state, (2 * k,)), load_singles(state, (2 * k + LANES,))
            _mix(state, k, x, y, exchanged(x, near), exchanged(y, near), factors, place, parity(k & signs))
        return
    # Within one chunk, a pair is taken from its member that lacks the lowest flipped bit.
    skipped, turn, k = far & -far if far < chunk else 0, parity(far & signs), first
    for _ in range(chunk // (2 * LANES if skipped else LANES)):
        other, sign = k ^ far, parity(k & signs)
        x, y = load_singles(state, (2 * k,)), load_singles(state, (2 * k + LANES,))
        u, v = load_singles(state, (2 * other,)), load_singles(state, (2 * other + LANES,))
        if near:
            _mix(state, k, x, y, exchanged(u, near), exchanged(v, near), factors, place, sign)
            _mix(state, other, u, v, exchanged(x, near), exchanged(y, near), factors, place, sign ^ turn)
        else:
            _mix(state, k, x, y, u, v, factors, place, sign)
            _mix(state, other, u, v, x, y, factors, place, sign ^ turn)
        k = ((k | skipped) + LANES) & ~skipped


@inner
def _x_rotation(state: Row, first: int, chunk: int, flips: int, factors: Row, place: int) -> None:
    """`_gate` with no signs. Its `own` is then real and its `other` imaginary, which halves the arithmetic."""
    near, far = flips & LANES - 1, flips & -LANES
    own, other = load_singles(factors, (place,)), load_singles(factors, (place + 3 * LANES,))
    if not far:
        for k in range(2 * first, 2 * (first + chunk), 2 * LANES):
            x, y = load_singles(state, (k,)), load_singles(state, (k + LANES,))
            store(state, (k,), own * x - other * exchanged(y, near))
            store(state, (k + LANES,), own * y + other * exchanged(x, near))
        return
    skipped, k = 2 * (far & -far) if far < chunk else 0, 2 * first
    for _ in range(chunk // (2 * LANES if skipped else LANES)):
        pair = k ^ 2 * far
        x, y = load_singles(state, (k,)), load_singles(state, (k + LANES,))
        u, v = load_singles(state, (pair,)), load_singles(state, (pair + LANES,))
        moved = (x, y, u, v)
        if near:
            moved = exchanged(x, near), exchanged(y, near), exchanged(u, near), exchanged(v, near)
        store(state, (k,), own * x - other * moved[3])
        store(state, (k + LANES,), own * y + other * moved[2])
        store(state, (pair,), own * u - other * moved[1])
        store(state, (pair + LANES,), own * v + other * moved[0])
        k = ((k | skipped) + 2 * LANES) & ~skipped


@inner
def _two_rotations(state: Row, first: int, chunk: int, one: int, two: int, factors: Row, place: int) -> None:
    """X rotations of the bits `one` and `two`, on a chunk that has neither and on those that it is paired with."""
    own, other = load_singles(factors, (place,)), load_singles(factors, (place + 3 * LANES,))
    next_own, next_other = load_singles(factors, (place + 8 * LANES,)), load_singles(factors, (place + 11 * LANES,))
    one, two, k = 2 * one, 2 * two, 2 * first
    skipped = (one | two) & 2 * chunk - 1
    while k < 2 * (first + chunk):
        # A rotation mixes a real part only with its partner's imaginary part, so the eight vectors are two fours.
        for part in range(0, 2 * LANES, LANES):
            at = k + part, k + one + LANES - part, k + two + LANES - part, k + one + two + part
            a, b = load_singles(state, (at[0],)), load_singles(state, (at[1],))
            c, d = load_singles(state, (at[2],)), load_singles(state, (at[3],))
            sign = spread_single(-1 if part else 1)
            turn, next_turn = sign * other, sign * next_other
            a, b, c, d = own * a - turn * b, own * b + turn * a, own * c + turn * d, own * d - turn * c
            store(state, (at[0],), next_own * a - next_turn * c)
            store(state, (at[1],), next_own * b + next_turn * d)
            store(state, (at[2],), next_own * c + next_turn * a)
            store(state, (at[3],), next_own * d - next_turn * b)
        k = ((k | skipped) + 2 * LANES) & ~skipped


@inner
def _mix(state: Row, k: int, x: Row, y: Row, u: Row, v: Row, factors: Row, place: int, sign: int) -> None:
    """The amplitudes from k on become own (x + iy) + other (u + iv)."""
    place += 4 * LANES * sign
    a, b = load_singles(factors, (place,)), load_singles(factors, (place + LANES,))
    c, d = load_singles(factors, (place + 2 * LANES,)), load_singles(factors, (place + 3 * LANES,))
    store(state, (2 * k,), a * x - b * y + c * u - d * v)
    store(state, (2 * k + LANES,), a * y + b * x + c * v + d * u)


@cached_lean
def string_means(state: Row, flips: Integers, signs: Integers, turns: Integers, means: Values) -> None:
    """Fills in ⟨ψ|P|ψ⟩ for each Pauli string P, which is given as in `Strings`."""
    for at in range(len(means)):
        near, far, mask, turn = flips[at] & LANES - 1, flips[at] & -LANES, signs[at], turns[at]
        overlap, block = 0.0, min(len(state) // 2, 32 * LANES)
        for first in range(0, len(state) // 2, block):
            # A short sum is in single precision.
            sums = spread_single(0.0)
            for k in range(first, first + block, LANES):
                x, y = load_singles(state, (2 * k,)), load_singles(state, (2 * k + LANES,))
                u, v = load_singles(state, (2 * (k ^ far),)), load_singles(state, (2 * (k ^ far) + LANES,))
                if near:
                    u, v = exchanged(u, near), exchanged(v, near)
                sign = load_singles(_LANE_SIGNS, (mask & LANES - 1, LANES * parity(k & mask)))
                sums += sign * (v * x - u * y if turn & 1 else u * x + v * y)
            overlap += total(sums)
        means[at] = -overlap if turn & 2 else overlap
