"""The loop that moves the trajectories of a large system with a wide spectrum. `band_tables` has the method.

States are as in `trajectory_loop`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sampler_adapters.simulator.band_tables import CELLS, Bands, Blocks, Proposals, Rows
from sampler_adapters.simulator.compiling import cached_lean, inner
from sampler_adapters.simulator.step_tables import LANES, STRIP, Decay, Doubles, Singles, Stream, Strips
from sampler_adapters.simulator.trajectory_loop import (
    Integers,
    _multiply,
    _normalise,
    _overlap,
    _polynomial,
    _prepare,
)
from sampler_adapters.simulator.vectors import (
    draw,
    either,
    load,
    load_singles,
    narrow,
    power_of_two,
    spread,
    spread_single,
    store,
    sum_strips,
    total,
)

# After this many rejections, the loop checks that the state can make a transition at all.
_PATIENCE = 20_000
# A state is dark if its rate is below this share of its levels' own rates, which is the rounding of a product.
_DARK = 1e-6
# Smaller amplitudes would make subnormal products.
_LEAST_AMPLITUDE = 1e-15
# Proposals are drawn this many at a time, so that the processor can work on one while another waits for memory.
_TOGETHER = 8
# This many proposals for each level take about as long as a leap. A cold jump needs far more, and is counted so.
_PROPOSALS_IN_A_LEAP = 4
_LOG2_E = math.log2(math.e)


class _Scratch(NamedTuple):
    """Room for a leap's work.

    Attributes:
        operand: The left factor of a product, and `image` its result.
        after: The state after a transition, and `filtered` the same by rising energy.
        source: By rising energy: the real and the imaginary part of ψ_j, and |ψ_j|².
        totals: By rising energy, the running total of the proposals' mass.
        drawn: For each proposal of a batch: j, i and the label.
        omegas: For each proposal of a batch, ω.
    """

    operand: Singles
    image: Singles
    after: Doubles
    filtered: Singles
    source: Singles
    totals: Doubles
    drawn: Integers
    omegas: Doubles


@inner
def _clipped(value: Any, most: int) -> Any:
    """From 0 to `most`. Numba takes longer to compile its `min` and `max`."""
    return 0 if value < 0 else most if value > most else value


@inner
def _add(state: Doubles, image: Singles) -> None:
    for j in range(0, state.shape[1], LANES):
        for part in range(2):
            store(state, (part, j), load(state, (part, j)) + load(image, (part, j)))


@inner
def _own_rate(level_rates: Doubles, state: Doubles) -> float:
    """⟨R⟩ without the coherences."""
    sums = spread(0)
    for j in range(0, state.shape[1], LANES):
        real, imaginary = load(state, (0, j)), load(state, (1, j))
        sums += (real * real + imaginary * imaginary) * load(level_rates, (j,))
    return total(sums)  # type: ignore[no-any-return]


@inner
def _decay(
    decay: Decay, state: Doubles, most: int, threshold: float, hazard: float, operand: Singles, image: Singles
) -> int:
    """Applies Eⁿ, for the largest n ≤ `most` with ‖Eⁿψ‖² > `threshold`.

    `hazard` estimates the fall of ln ‖ψ‖² in a step, and each product renews it. It picks the power to try next, so
    that few products go to the binary digits of n that are 0. A poor estimate costs time, and cannot change n.
    """
    steps, survival, log_survival, log_threshold = 0, 1.0, 0.0, math.log(threshold)
    _prepare(state, operand)
    while steps < most and survival * decay.ceilings[0] > threshold:
        place = 0
        for higher in range(1, len(decay.units)):
            unit = decay.units[higher]
            place += (steps + unit <= most) & (unit * hazard < log_survival - log_threshold)
        _multiply(operand, decay.changes, place, image)
        sums, unit = spread(0), decay.units[place]
        for j in range(0, state.shape[1], LANES):
            real, imaginary = load(state, (0, j)) + load(image, (0, j)), load(state, (1, j)) + load(image, (1, j))
            sums += real * real + imaginary * imaginary
        left = total(sums)
        log_left = math.log(left)
        hazard = (log_survival - log_left) / unit
        if left > threshold:
            _add(state, image)
            _prepare(state, operand)
            steps, survival, log_survival = steps + unit, left, log_left
        else:
            most = steps + unit - 1
    return steps


@inner
def _search(totals: Doubles, uniform: float) -> int:
    """An index, in proportion to the weights of which these are the running totals."""
    place, count, target = 0, len(totals), uniform * totals[len(totals) - 1]
    while count > 1:
        half = count >> 1
        place = either(totals[np.uint64(place + half - 1)] <= target, place + half, place)
        count -= half
    return place


@inner
def _filter(levels: Doubles, first: int, middle: float, reach: float) -> Any:
    """f(E - middle) for a vector of the levels, in single precision. It is 0 beyond `reach`."""
    detuning = narrow(load(levels, (first,)) - spread(middle))
    return power_of_two(spread_single(-_LOG2_E / 4) * detuning * detuning, -_LOG2_E / 4 * reach * reach)


@inner
def _accepts(band: Rows, label: int, row: int, omega: float, source: Singles, uniform: float) -> bool:
    """Whether |Σ_j A_ij f_j ψ_j|² is above this share of its bound, Σ_j w_ij f_j |ψ_j|², for i = `row`."""
    middle, last = band.levels[row] - omega, len(band.below) - 1
    start = band.below[_clipped(np.int64(middle - band.reach), last)] & -LANES
    end = band.below[_clipped(np.int64(middle + band.reach + 1), last)]
    real = imaginary = bound = spread_single(0)
    for j in range(start, end, LANES):
        factor = _filter(band.levels, j, middle, band.reach)
        bound += factor * load_singles(band.entries, (label, row, 0, j)) * load_singles(source, (2, j))
        filtered = factor * load_singles(band.entries, (label, row, 1, j))
        real += filtered * load_singles(source, (0, j))
        imaginary += filtered * load_singles(source, (1, j))
        if band.entries.shape[2] > 2:
            filtered = factor * load_singles(band.entries, (label, row, 2, j))
            real = real - filtered * load_singles(source, (1, j))
            imaginary += filtered * load_singles(source, (0, j))
    x, y = np.float64(total(real)), np.float64(total(imaginary))
    return uniform * total(bound) < x * x + y * y  # type: ignore[no-any-return]


@inner
def _jump(blocks: Blocks, levels: Doubles, reach: float, label: int, omega: float, scratch: _Scratch) -> None:
    """Makes `scratch.filtered` Â_a(ω) ψ, from `scratch.source`."""
    source, operand, image, filtered = scratch.source, scratch.operand, scratch.image, scratch.filtered
    width, reach = len(blocks.offsets), reach + blocks.half_width
    for j in range(0, width, LANES):
        exponents = load(blocks.offsets, (j,)) * (load(blocks.leads, (j,)) - spread(omega))
        tilt = power_of_two(spread(_LOG2_E / 2) * exponents, -100)
        for part in range(2):
            store(scratch.after, (part, j), tilt * load(source, (part, j)))
    _prepare(scratch.after, operand)
    for strip in range(blocks.couplings.shape[1]):
        first, strips = STRIP * strip, blocks.couplings[label, strip]
        for i in range(first, first + STRIP, LANES):
            for part in range(2):
                store(filtered, (part, i), spread_single(0))
        for block in range(len(blocks.centers)):
            middle = blocks.centers[block] + omega
            if levels[first] - reach <= middle <= levels[first + STRIP - 1] + reach:
                sum_strips(strips, blocks.rows, blocks.starts[block], blocks.starts[block + 1], operand, image, 0)
                for i in range(0, STRIP, LANES):
                    factor = _filter(levels, first + i, middle, reach)
                    for part in range(2):
                        term = factor * load_singles(image, (part, i))
                        store(filtered, (part, first + i), load_singles(filtered, (part, first + i)) + term)


@inner
def _frequency(proposals: Proposals, bohr_frequency: float, reach: float, rng: Stream) -> tuple[bool, float]:
    """One try at drawing ω from γ(ω) f(ω - ν): whether it succeeded, and ω."""
    cell = proposals.zero_cell + math.floor(CELLS * bohr_frequency)
    place = _search(proposals.masses[cell], draw(rng))
    panel, share = proposals.first_panels[cell] + place, draw(rng)
    omega = proposals.edges[panel] + share * (proposals.edges[panel + 1] - proposals.edges[panel])
    detuning = omega - bohr_frequency
    density = math.exp(_polynomial(proposals.log_rates[panel], 2 * share - 1) - detuning * detuning / 4)
    return (draw(rng) * proposals.heights[cell, place] < density) & (abs(detuning) <= reach), omega


@inner
def _transition(
    band: Rows, proposals: Proposals, places: NDArray[np.uint32], state: Doubles, scratch: _Scratch, rng: Stream
) -> tuple[int, float, int]:
    """A transition's label and ω, and the number of proposals. The label is -1 if `_PATIENCE` were all rejected."""
    source, totals, drawn, omegas = scratch.source, scratch.totals, scratch.drawn, scratch.omegas
    running = 0.0
    for j in range(len(totals)):
        real, imaginary = state[0, places[j]], state[1, places[j]]
        weight = real * real + imaginary * imaginary
        source[0, j], source[1, j], source[2, j] = real, imaginary, weight
        running += weight * proposals.arrivals[j, len(totals) - 1]
        totals[j] = running
    for proposed in range(_TOGETHER, _PATIENCE + 1, _TOGETHER):
        for k in range(_TOGETHER):
            drawn[0, k] = _search(totals, draw(rng))
        for k in range(_TOGETHER):
            drawn[1, k] = _search(proposals.arrivals[drawn[0, k]], draw(rng))
        count = 0
        for k in range(_TOGETHER):
            j, i = drawn[0, k], drawn[1, k]
            is_drawn, omega = _frequency(proposals, band.levels[i] - band.levels[j], band.reach, rng)
            drawn[0, count], drawn[1, count], omegas[count] = j, i, omega
            count += is_drawn
        for k in range(count):
            drawn[2, k] = _search(proposals.labels[drawn[0, k], drawn[1, k]], draw(rng))
        for k in range(count):
            if _accepts(band, drawn[2, k], drawn[1, k], omegas[k], source, draw(rng)):
                return drawn[2, k], omegas[k], proposed
    return -1, 0.0, _PATIENCE


@inner
def _rates(operators: Strips, state: Doubles, operand: Singles, image: Singles) -> tuple[float, float]:
    """⟨R⟩ and ⟨R²⟩."""
    _prepare(state, operand)
    _multiply(operand, operators, 0, image)
    return _overlap(operand, image, 0, state.shape[1]), _overlap(image, image, 0, state.shape[1])


def run(decay: Decay, bands: Bands, *arguments: Any) -> tuple[int, int]:
    """Calls `_run`. The `arguments` are those from `states` on."""
    return _run(decay, bands, _scratch(decay, bands), *arguments)


def _scratch(decay: Decay, bands: Bands) -> _Scratch:
    width = len(bands.level_rates)
    return _Scratch(
        np.empty((2, decay.changes.height), np.float32),
        np.empty((2, STRIP * (decay.changes.starts.shape[1] - 1)), np.float32),
        np.zeros((2, width)),
        np.empty((2, len(bands.rows.levels)), np.float32),
        np.zeros((3, width), np.float32),
        np.empty(len(bands.resets)),
        np.empty((3, _TOGETHER), np.int64),
        np.empty(_TOGETHER),
    )


@cached_lean
def _run(
    decay: Decay,
    bands: Bands,
    scratch: _Scratch,
    states: Doubles,
    done: Integers,
    horizons: Integers,
    leaps: int,
    columns: Integers,
    omegas: Doubles,
    rng: Stream,
) -> tuple[int, int]:
    """As `trajectory_loop._run`."""
    width, dimension, share = states.shape[2], len(bands.resets), bands.error_share
    operand, image, after = scratch.operand, scratch.image, scratch.after

    trajectory = events = 0
    while trajectory < len(states) and leaps > 0 and events < len(omegas):
        most = _clipped(horizons[trajectory] - done[trajectory], decay.longest)
        if most <= 0:
            trajectory += 1
            continue
        leaps -= 1
        state = states[trajectory]
        steps = _decay(decay, state, most, draw(rng), bands.delta * _own_rate(bands.level_rates, state), operand, image)
        done[trajectory] += steps + (steps < most)
        _normalise(state, state)
        if steps == most:
            continue

        # An error is at most this likely, so most steps are known to be transitions without a product.
        uniform, is_error = draw(rng), False
        if uniform < share / (1 + share):
            rate, square = _rates(bands.operators, state, operand, image)
            is_error = uniform * (rate + share * (rate - square)) < share * (rate - square)
        if is_error:
            _normalise(bands.resets[np.int64(draw(rng) * dimension)], state)
        else:
            label, omega, is_dark = -1, 0.0, False
            while label < 0 and not is_dark:
                label, omega, proposed = _transition(bands.rows, bands.proposals, bands.places, state, scratch, rng)
                leaps -= proposed // (_PROPOSALS_IN_A_LEAP * dimension)
                if label < 0:
                    rate, _ = _rates(bands.operators, state, operand, image)
                    is_dark = not rate > _DARK * _own_rate(bands.level_rates, state)
            if is_dark:
                # Rounding can interrupt a dark state, which no branch can take. That step is then a decay after all.
                continue
            _jump(bands.blocks, bands.rows.levels, bands.rows.reach, label, omega, scratch)
            for i in range(dimension):
                after[0, bands.places[i]], after[1, bands.places[i]] = scratch.filtered[0, i], scratch.filtered[1, i]
            _normalise(after, state)
            columns[0, events], columns[1, events], columns[2, events] = trajectory, done[trajectory], label
            omegas[events] = bands.sigma_e * omega
            events += 1
        for part in range(2):
            for j in range(width):
                state[part, j] *= abs(state[part, j]) > _LEAST_AMPLITUDE
        _prepare(state, operand)
        _multiply(operand, bands.operators, 1, image)
        _add(state, image)
        _normalise(state, state)
    return trajectory, events
