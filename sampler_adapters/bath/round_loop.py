"""The loop that moves one trajectory through its rounds, compiled by Numba.

A state is a real and an imaginary row, each by the ancillas' bits and then by the spins'. One-qubit gates on a spin
wait in a 2 × 2 matrix until another gate needs that spin, so a slice passes over the state about once for each spin.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.bath.engine import Strings
from sampler_adapters.physics.numerics import Operators, Values
from sampler_adapters.simulator.compiling import cached, inner
from sampler_adapters.simulator.step_tables import LANES
from sampler_adapters.simulator.vectors import exchanged, load, spread, store

Row = NDArray[np.float32]
Integers = NDArray[np.int64]

# By a mask of the lowest bits, the sign that it gives each lane of a vector.
_LANE_SIGNS = np.array([[(-1.0) ** (mask & lane).bit_count() for lane in range(LANES)] for mask in range(LANES)])
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


@cached
def trajectory(
    start: NDArray[np.complex128],
    early: Strings,
    phases: Row,
    late: Strings,
    opening: Strings,
    closing: Strings,
    couplings: Strings,
    hamiltonian: Strings,
    areas: Values,
    turns: Values,
    label: Integers,
    before: Integers,
    chances: Values,
    after: NDArray[np.bool_],
    energies: Values,
) -> float:
    """Fills `after` and `energies`, leaves the last state in `start`, and returns that state's energy.

    Args:
        early: The rotations of the product formula before its table of `phases`, and `late` those after it.
        opening: The rotations before a round's first coupling, and `closing` those after its last.
        turns: Ω dt, by round and ancilla, as are `label`, `before` and `after`.
        chances: A uniform number for each round.
        energies: Room for the energy after each round, or empty if that is not wanted.
    """
    size, ancillas = len(start), turns.shape[1]
    spins, padded = round(math.log2(size)), max(size << ancillas, LANES)
    real, imag = np.zeros(padded, np.float32), np.zeros(padded, np.float32)
    real[:size], imag[:size] = start.real, start.imag
    waiting, is_waiting = np.zeros((spins, 2, 2), np.complex128), np.zeros(spins, np.bool_)
    held = 0
    for step in range(len(chances)):
        _move(real, imag, size, held, int((before[step] << np.arange(ancillas)).sum()))
        bath_phases = _bath_phases(turns[step])
        _apply(real, imag, waiting, is_waiting, opening)
        for done, area in enumerate(areas, 1):
            for ancilla in range(ancillas):
                at = label[step, ancilla]
                flips, signs = couplings.flips[at], couplings.signs[at]
                _flush(real, imag, waiting, is_waiting, flips | signs)
                _rotate(real, imag, flips | size << ancilla, signs, couplings.turns[at], area)
            if done == len(areas):
                break
            _apply(real, imag, waiting, is_waiting, early)
            _flush(real, imag, waiting, is_waiting, size - 1)
            _multiply(real, imag, phases, bath_phases)
            _apply(real, imag, waiting, is_waiting, late)
        _apply(real, imag, waiting, is_waiting, closing)
        held = _measure(real, imag, size, chances[step])
        for ancilla in range(ancillas):
            after[step, ancilla] = held >> ancilla & 1
        if len(energies):
            # The waiting gates act on a copy, since their rounding would otherwise change the record.
            own_real, own_imag = np.zeros(max(size, LANES), np.float32), np.zeros(max(size, LANES), np.float32)
            for k in range(size):
                own_real[k], own_imag[k] = real[held * size + k], imag[held * size + k]
            _flush(own_real, own_imag, waiting, is_waiting.copy(), size - 1)
            energies[step] = _energy(own_real, own_imag, hamiltonian)
    _move(real, imag, size, held, 0)
    real, imag = real[: max(size, LANES)], imag[: max(size, LANES)]
    _flush(real, imag, waiting, is_waiting, size - 1)
    for k in range(size):
        start[k] = complex(real[k], imag[k])
    return _energy(real, imag, hamiltonian)


@cached
def _apply(real: Row, imag: Row, waiting: Operators, is_waiting: NDArray[np.bool_], rotations: Strings) -> None:
    for at in range(len(rotations.size)):
        flips, signs, angle = rotations.flips[at], rotations.signs[at], rotations.size[at]
        support = flips | signs
        if support & (support - 1):
            _flush(real, imag, waiting, is_waiting, support)
            _rotate(real, imag, flips, signs, rotations.turns[at], angle)
            continue
        spin = round(math.log2(support))
        if not is_waiting[spin]:
            waiting[spin], is_waiting[spin] = 0, True
            waiting[spin, 0, 0] = waiting[spin, 1, 1] = 1
        factor, sign = -1j * math.sin(angle) * _POWERS_OF_I[rotations.turns[at]], -1 if signs else 1
        for column in range(2):
            zero, one = waiting[spin, 0, column], waiting[spin, 1, column]
            moved = (sign * one, zero) if flips else (zero, sign * one)
            waiting[spin, 0, column] = math.cos(angle) * zero + factor * moved[0]
            waiting[spin, 1, column] = math.cos(angle) * one + factor * moved[1]


@cached
def _flush(real: Row, imag: Row, waiting: Operators, is_waiting: NDArray[np.bool_], spins: int) -> None:
    for spin in range(len(is_waiting)):
        if is_waiting[spin] and spins >> spin & 1:
            is_waiting[spin] = False
            # The matrix has determinant 1, so its second row is (-b*, a*) where its first is (a, b).
            a, b = waiting[spin, 0, 0], waiting[spin, 0, 1]
            _combine(real, imag, 1 << spin, 1 << spin, a, b.real + 0j, b.imag)


@cached
def _rotate(real: Row, imag: Row, flips: int, signs: int, turns: int, angle: float) -> None:
    """exp(-i angle P), where P|k⟩ = i^turns (-1)^|k & signs| |k ^ flips⟩."""
    factor = -1j * math.sin(angle) * _POWERS_OF_I[turns % 4] * (1 - 2 * _parity(flips & signs))
    _combine(real, imag, flips, signs, math.cos(angle) + 0j, factor, 0.0)


@cached
def _combine(real: Row, imag: Row, flips: int, signs: int, own: complex, signed: complex, plain: float) -> None:
    """ψ[k] becomes (Re own + s i Im own) ψ[k] + (s signed + i plain) ψ[k ^ flips], with s = (-1)^|k & signs|."""
    near, far = flips & (LANES - 1), flips & -LANES
    lane_signs = load(_LANE_SIGNS, (signs & (LANES - 1), 0))
    own_real, own_imag = spread(own.real), spread(own.imag) * lane_signs
    other_real, other_imag = spread(signed.real) * lane_signs, spread(signed.imag) * lane_signs
    for first in range(0, len(real), LANES):
        second = first ^ far
        if second < first:
            continue
        values = load(real, (first,)), load(imag, (first,)), load(real, (second,)), load(imag, (second,))
        for place, (x, y, u, v) in ((first, values), (second, (values[2], values[3], values[0], values[1]))):
            if near:
                u, v = exchanged(u, near), exchanged(v, near)
            sign = spread(1.0 - 2 * _parity(place & signs))
            b, c, d = sign * own_imag, sign * other_real, sign * other_imag + spread(plain)
            store(real, (place,), own_real * x - b * y + c * u - d * v)
            store(imag, (place,), own_real * y + b * x + c * v + d * u)
            if not far:
                break


@inner
def _parity(bits: int) -> int:
    for shift in (16, 8, 4):
        bits ^= bits >> shift
    return 0x6996 >> (bits & 15) & 1


@cached
def _bath_phases(turns: Values) -> NDArray[np.complex64]:
    """exp(-i Σ Ω_k dt b_k), for each value of the ancillas' bits b."""
    phases = np.ones(1 << len(turns), np.complex64)
    for ancilla, turn in enumerate(turns):
        phases[1 << ancilla : 2 << ancilla] = phases[: 1 << ancilla] * complex(math.cos(turn), -math.sin(turn))
    return phases


@cached
def _multiply(real: Row, imag: Row, phases: Row, bath_phases: NDArray[np.complex64]) -> None:
    size, cosines, sines = phases.shape[1], phases[0], phases[1]
    for bits, phase in enumerate(bath_phases):
        x, y = real[bits * size : (bits + 1) * size], imag[bits * size : (bits + 1) * size]
        for k in range(size):
            u, v = phase.real * cosines[k] - phase.imag * sines[k], phase.real * sines[k] + phase.imag * cosines[k]
            x[k], y[k] = u * x[k] - v * y[k], u * y[k] + v * x[k]


@cached
def _measure(real: Row, imag: Row, size: int, chance: float) -> int:
    """The ancillas' bits. Only their part of the state is left, with norm 1."""
    weights = np.zeros(len(real) // size)
    for bits in range(len(weights)):
        x, y, weight = real[bits * size : (bits + 1) * size], imag[bits * size : (bits + 1) * size], 0.0
        for k in range(size):
            weight += x[k] * x[k] + y[k] * y[k]
        weights[bits] = weight
    running = weights.cumsum()
    found = int(np.searchsorted(running, chance * running[-1], side="right"))
    for row in (real, imag):
        row[: found * size] = 0
        row[(found + 1) * size :] = 0
        row[found * size : (found + 1) * size] *= np.float32(weights[found] ** -0.5)
    return found


@cached
def _move(real: Row, imag: Row, size: int, bits: int, wanted: int) -> None:
    """Sets the ancillas, which are in a basis state."""
    if bits != wanted:
        for row in (real, imag):
            source, target = row[bits * size : (bits + 1) * size], row[wanted * size : (wanted + 1) * size]
            for k in range(size):
                target[k], source[k] = source[k], 0


@cached
def _energy(real: Row, imag: Row, hamiltonian: Strings) -> float:
    energy = 0.0
    for at in range(len(hamiltonian.size)):
        flips, signs, overlap = hamiltonian.flips[at], hamiltonian.signs[at], 0j
        for k in range(len(real)):
            product = complex(real[k ^ flips], -imag[k ^ flips]) * complex(real[k], imag[k])
            overlap += (1 - 2 * _parity(k & signs)) * product
        energy += hamiltonian.size[at] * (_POWERS_OF_I[hamiltonian.turns[at] % 4] * overlap).real
    return energy
