"""The loop that moves trajectories, compiled by Numba.

A state is two real rows, its real and imaginary parts, in double precision and padded to whole vectors. Only its
products with operators are in single precision. A function takes only the tables that it needs, since every array that
it is given makes it slower to compile.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.physics.evolution.expansion import PANEL_NODES
from sampler_adapters.simulator.compiling import cached_lean, inner
from sampler_adapters.simulator.step_tables import (
    LANES,
    STRIP,
    Decay,
    Doubles,
    Omega,
    OutcomeTable,
    Singles,
    Stream,
    Strips,
)
from sampler_adapters.simulator.vectors import draw, load, spread, store, sum_strips, total

Integers = NDArray[np.int64]

# After this many rejected proposals, every branch is weighed. The law is the same either way.
_PROPOSALS = 8
_NODES = len(PANEL_NODES)


@inner
def _prepare(state: Doubles, operand: Singles) -> None:
    """The left factor of a product. A complex operator is its real part above its imaginary part, which meets iψ."""
    width = state.shape[1]
    for j in range(0, width, LANES):
        real, imaginary = load(state, (0, j)), load(state, (1, j))
        store(operand, (0, j), real)
        store(operand, (1, j), imaginary)
        if operand.shape[1] > width:
            store(operand, (0, width + j), spread(-1) * imaginary)
            store(operand, (1, width + j), real)


@inner
def _multiply(operand: Singles, operators: Strips, which: int, image: Singles) -> None:
    for column in range(operators.starts.shape[1] - 1):
        start, end = operators.starts[which, column], operators.starts[which, column + 1]
        sum_strips(operators.values, operators.rows, start, end, operand, image, STRIP * column)


@inner
def _overlap(left: NDArray[Any], right: NDArray[Any], start: int, width: int) -> float:
    """The real part of the inner product of two states that begin at this column."""
    sums = spread(0)
    for j in range(start, start + width, LANES):
        sums += load(left, (0, j)) * load(right, (0, j)) + load(left, (1, j)) * load(right, (1, j))
    return total(sums)  # type: ignore[no-any-return]


@inner
def _normalise(source: Doubles, target: Doubles) -> bool:
    """Leaves `target` alone, and says so, if `source` is 0."""
    norm = _overlap(source, source, 0, source.shape[1])
    if not norm > 0:
        return False
    factor = spread(1 / math.sqrt(norm))
    for j in range(0, source.shape[1], LANES):
        for part in range(2):
            store(target, (part, j), factor * load(source, (part, j)))
    return True


@inner
def _choose(weights: Doubles, count: int, uniform: float) -> int:
    """An index below `count`, in proportion to the weights. It counts, since a branch would be mispredicted."""
    whole = 0.0
    for index in range(count):
        whole += weights[index]
    left, chosen = uniform * whole, 0
    for index in range(count - 1):
        left -= weights[index]
        chosen += left >= 0
    return chosen


@inner
def _decay(decay: Decay, state: Doubles, most: int, threshold: float, operand: Singles, image: Singles) -> int:
    """Applies Eⁿ, for the largest n ≤ `most` with ‖Eⁿψ‖² > `threshold`.

    The norm never rises, so n comes digit by digit.
    """
    steps, survival, width = 0, 1.0, state.shape[1]
    _prepare(state, operand)
    for place in range(len(decay.units) - 1, -1, -1):
        unit = decay.units[place]
        if steps + unit > most or survival * decay.ceilings[place] <= threshold:
            continue
        _multiply(operand, decay.changes, place, image)
        digit = 0
        for multiple in range(1, decay.base):
            sums = spread(0)
            for j in range(0, width, LANES):
                for part in range(2):
                    entries = load(state, (part, j)) + load(image, (part, (multiple - 1) * width + j))
                    sums += entries * entries
            if (total(sums) > threshold) & (steps + multiple * unit <= most):
                digit, survival = multiple, total(sums)
        if digit:
            for j in range(0, width, LANES):
                for part in range(2):
                    store(state, (part, j), load(state, (part, j)) + load(image, (part, (digit - 1) * width + j)))
            _prepare(state, operand)
            steps += digit * unit
    return steps


@inner
def _weigh(weights: Strips, width: int, branch: int, operand: Singles, image: Singles) -> float:
    _multiply(operand, weights, branch, image)
    weight = _overlap(operand, image, 0, width)
    return weight if weight > 0 else 0.0


@inner
def _branch(
    weights: Strips,
    lowest: Doubles,
    stacked: Doubles,
    width: int,
    operand: Singles,
    image: Singles,
    masses: Doubles,
    rng: Stream,
) -> int:
    """Draws a branch by rejection. Most proposals fall under the branch's least weight, and need no product."""
    count = len(lowest)
    for _ in range(_PROPOSALS):
        height, branch = draw(rng) * stacked[count], 0
        for index in range(1, count):
            branch += stacked[index] <= height
        height -= stacked[branch]
        if height < lowest[branch] or height < _weigh(weights, width, branch, operand, image):
            return branch
    for branch in range(count):
        masses[branch] = _weigh(weights, width, branch, operand, image)
    return _choose(masses, count, draw(rng))


@inner
def _component(terms: Singles, rank: int, width: int, masses: Doubles, rng: Stream) -> tuple[int, int]:
    """Draws a part and a level, in proportion to the sum over the terms of that entry's square."""
    blocks = 2 * width // LANES
    for block in range(blocks):
        sums = spread(0)
        for k in range(rank):
            entries = load(terms, (block & 1, k * width + (block >> 1) * LANES))
            sums += entries * entries
        masses[block] = total(sums)
        store(masses, (blocks + block * LANES,), sums)
    block = _choose(masses, blocks, draw(rng))
    return block & 1, (block >> 1) * LANES + _choose(masses[blocks + block * LANES :], LANES, draw(rng))


@inner
def _panel(tree: Doubles, tiers: Integers, factors: Doubles, ends: Doubles, uniform: float) -> int:
    """Draws a panel from the density (Σ_k factors_k u_k)²."""
    place, target = 0, 0.0
    for depth in range(len(tiers)):
        node, pair, sums = tiers[depth] + place, 0, spread(0)
        for k in range(len(factors)):
            row = spread(0)
            for m in range(k + 1):
                row += spread(factors[m]) * load(tree, (node, pair + m, 0))
            sums += spread(factors[k]) * row
            pair += k + 1
        store(ends, (0,), sums)
        if depth == 0:
            target = uniform * ends[LANES - 1]
        # Spare parts repeat the last end, so they are never passed.
        place *= LANES
        for part in range(LANES - 1):
            place += (ends[part] <= target) & (ends[part] < ends[LANES - 1])
    return place


@inner
def _polynomial(coefficients: Doubles, position: float) -> float:
    value = 0.0
    for power in range(_NODES):
        value = value * position + coefficients[power]
    return value


@inner
def _position(polynomials: Doubles, panel: int, factors: Doubles, coefficients: Doubles, rng: Stream) -> float:
    """Draws from the density (Σ_k factors_k u_k)² on a panel, as a place from -1 to 1, by rejection."""
    bound = 0.0
    for power in range(0, _NODES, LANES):
        sums = spread(0)
        for k in range(len(factors)):
            sums += spread(factors[k]) * load(polynomials, (panel, k, power))
        store(coefficients, (power,), sums)
    for power in range(_NODES):
        bound += abs(coefficients[power])
    while True:
        position = 2 * draw(rng) - 1
        value = _polynomial(coefficients, position)
        if not value * value < draw(rng) * bound * bound:
            return position  # type: ignore[no-any-return]


@inner
def _continuous(omega: Omega, terms: Singles, after: Doubles, factors: Doubles, masses: Doubles, rng: Stream) -> float:
    """Omega has the density ‖Σ_k u_k(ω) φ_k‖², with φ_k in `terms`.

    That is a sum of squares, one for each real entry of a state. So one entry is drawn, and omega from its square.
    """
    rank, width = len(factors), after.shape[1]
    part, level = _component(terms, rank, width, masses, rng)
    for k in range(rank):
        factors[k] = terms[part, k * width + level]
    panel = _panel(omega.tree, omega.tiers, factors, masses, draw(rng))
    position = _position(omega.polynomials, panel, factors, masses, rng)
    for k in range(rank):
        masses[k] = _polynomial(omega.polynomials[panel, k], position)
    for j in range(0, width, LANES):
        for part in range(2):
            sums = spread(0)
            for k in range(rank):
                sums += spread(masses[k]) * load(terms, (part, k * width + j))
            store(after, (part, j), sums)
    return omega.values[panel] + omega.half_widths[panel] * position  # type: ignore[no-any-return]


@inner
def _discrete(terms: Singles, rank: int, after: Doubles, masses: Doubles, uniform: float) -> int:
    """Each term is a Kraus operator of its own."""
    width = after.shape[1]
    for k in range(rank):
        masses[k] = _overlap(terms, terms, k * width, width)
    chosen = _choose(masses, rank, uniform)
    for j in range(0, width, LANES):
        for part in range(2):
            store(after, (part, j), load(terms, (part, chosen * width + j)))
    return chosen


@inner
def _davies(omega: Omega, operator: Singles, operand: Singles, after: Doubles, masses: Doubles, uniform: float) -> int:
    """The entries of one Bohr frequency are a Kraus operator. In a row, only the states of one level interfere."""
    width, dimension, index = after.shape[1], len(omega.places), omega.places
    for j in range(width):
        after[0, j] = after[1, j] = 0
    for frequency in range(len(omega.values)):
        masses[frequency] = 0
    for j in range(dimension):
        for row in range(j, len(operator), width):
            for part in range(2):
                for i in range(dimension):
                    after[part, i] += operand[part, row] * operator[row, i]
        if j + 1 == dimension or index[j, j + 1] != index[j, j]:
            for i in range(dimension):
                masses[index[j, i]] += after[0, i] * after[0, i] + after[1, i] * after[1, i]
                after[0, i] = after[1, i] = 0
    chosen = _choose(masses, len(omega.values), uniform)
    for j in range(dimension):
        for row in range(j, len(operator), width):
            for i in range(dimension):
                if index[j, i] == chosen:
                    after[0, i] += operand[0, row] * operator[row, i]
                    after[1, i] += operand[1, row] * operator[row, i]
    return chosen


def run(decay: Decay, outcomes: OutcomeTable, omega: Omega, *arguments: Any) -> tuple[int, int]:
    """Calls `_run` in the form that this table of omega needs. The `arguments` are those from `states` on."""
    width = len(outcomes.scale)
    scratch = (
        np.empty((2, decay.changes.height), np.float32),
        np.empty((2, STRIP * (decay.changes.starts.shape[1] - 1)), np.float32),
        np.empty((2, STRIP * (outcomes.terms.starts.shape[1] - 1)), np.float32),
        np.empty((2, width)),
        np.empty(3 * width + outcomes.rank + len(omega.values) + len(outcomes.lowest)),
        np.empty(outcomes.rank),
    )
    panels, davies = omega if len(omega.tree) else None, omega if len(omega.places) else None
    return _run(decay, outcomes, panels, None if panels or davies else omega, davies, scratch, *arguments)


@cached_lean
def _run(
    decay: Decay,
    outcomes: OutcomeTable,
    panels: Omega | None,
    grid: Omega | None,
    davies: Omega | None,
    scratch: tuple[Singles, Singles, Singles, Doubles, Doubles, Doubles],
    states: Doubles,
    done: Integers,
    horizons: Integers,
    leaps: int,
    columns: Integers,
    omegas: Doubles,
    rng: Stream,
) -> tuple[int, int]:
    """Moves `states` and `done` on, one trajectory after another, until `leaps` are taken or `omegas` is full.

    A leap ends with the next step that is not a decay, or when it can go no further. Stopping short does not bias what
    follows, since a step's outcome depends on the state alone.

    Only one of `panels`, `grid` and `davies` is given. Numba drops the branches of those that are None, so a user waits
    only for their own form to compile. `scratch` is made outside, since NumPy's `empty` is slow to compile.

    Returns:
        How many trajectories have reached their horizons, and how many events there were. Their trajectory, step and
        label are in the rows of `columns`.
    """
    width = states.shape[2]
    operand, image, terms, after, masses, factors = scratch

    trajectory = events = 0
    while trajectory < len(states) and leaps > 0 and events < len(omegas):
        left = horizons[trajectory] - done[trajectory]
        most = left if left < decay.longest else decay.longest
        if most <= 0:
            trajectory += 1
            continue
        leaps -= 1
        state = states[trajectory]
        steps = _decay(decay, state, most, draw(rng), operand, image)
        done[trajectory] += steps + (steps < most)
        if steps == most:
            _normalise(state, state)
            continue

        for j in range(0, width, LANES):
            for part in range(2):
                store(after, (part, j), load(state, (part, j)) * load(outcomes.scale, (j,)))
        _normalise(after, after)
        _prepare(after, operand)
        branch = _branch(outcomes.weights, outcomes.lowest, outcomes.stacked, width, operand, image, masses, rng)
        value = 0.0
        if branch == outcomes.depolarising:
            _normalise(outcomes.resets[np.int64(draw(rng) * len(outcomes.resets))], after)
        elif davies is not None:
            value = davies.values[_davies(davies, davies.entries[branch], operand, after, masses, draw(rng))]
        else:
            _multiply(operand, outcomes.terms, branch, terms)
            if panels is not None:
                value = _continuous(panels, terms, after, factors, masses, rng)
            if grid is not None:
                value = grid.values[_discrete(terms, outcomes.rank, after, masses, draw(rng))]
        if not _normalise(after, state):
            # Rounding can interrupt a dark state, which no branch can take. That step is then a decay after all.
            _normalise(state, state)
        elif branch < outcomes.labels:
            columns[0, events], columns[1, events], columns[2, events] = trajectory, done[trajectory], branch
            omegas[events] = value
            events += 1
    return trajectory, events
