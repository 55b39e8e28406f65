"""The loop that moves the trajectories of a large system with a wide spectrum. `band_tables` has the method.

States are as in `trajectory_loop`. Numba renews its cache when this file changes, and not for that one or `vectors`.
"""

import math

import numpy as np

from sampler_adapters.simulator.band_tables import CELLS, Bands, Filter, Proposals
from sampler_adapters.simulator.compiling import cached, inner
from sampler_adapters.simulator.step_tables import LANES, STRIP, Decay, Doubles, Singles
from sampler_adapters.simulator.trajectory_loop import (
    Integers,
    _choose,
    _decay,
    _multiply,
    _normalise,
    _overlap,
    _polynomial,
    _prepare,
)
from sampler_adapters.simulator.vectors import gaussian, load, spread, store, total

# After this many rejections, the loop checks that the state can make a transition at all.
_PATIENCE = 20_000
# A state is dark if its rate is below this share of its levels' own rates, which is the rounding of a product.
_DARK = 1e-6
# Smaller amplitudes would make subnormal products.
_LEAST_AMPLITUDE = 1e-15


@inner
def _search(totals: Doubles, uniform: float) -> int:
    """An index, in proportion to the weights of which these are the running totals."""
    place, count, target = 0, len(totals), uniform * totals[len(totals) - 1]
    while count > 1:
        half = count >> 1
        place += half * (totals[place + half - 1] <= target)
        count -= half
    return place


@inner
def _row(
    band: Filter, label: int, row: int, omega: float, state: Doubles, weights: Doubles
) -> tuple[float, float, float]:
    """The real and the imaginary part of Σ_j A_ij f_j ψ_j, and Σ_j |A_ij|² f_j weights_j, for i = `row`."""
    middle, last = band.levels[row] - omega, len(band.below) - 1
    start = band.below[min(max(int(middle - band.reach), 0), last)] & -LANES
    end = band.below[min(max(int(middle + band.reach + 1), 0), last)]
    real = imaginary = bound = spread(0)
    for j in range(start, end, LANES):
        factor, entries = gaussian(load(band.levels, (j,)) - spread(middle)), load(band.couplings, (label, 0, row, j))
        filtered = factor * entries
        real += filtered * load(state, (0, j))
        imaginary += filtered * load(state, (1, j))
        bound += filtered * entries * load(weights, (j,))
        if band.couplings.shape[1] > 1:
            entries = load(band.couplings, (label, 1, row, j))
            filtered = factor * entries
            real = real - filtered * load(state, (1, j))
            imaginary += filtered * load(state, (0, j))
            bound += filtered * entries * load(weights, (j,))
    return total(real), total(imaginary), total(bound)


@inner
def _frequency(proposals: Proposals, bohr_frequency: float, rng: np.random.Generator) -> tuple[bool, float]:
    """One try at drawing ω from γ(ω) f(ω - ν): whether it succeeded, and ω."""
    cell = proposals.zero_cell + math.floor(CELLS * bohr_frequency)
    place = _search(proposals.masses[cell], rng.random())
    panel, share = proposals.first_panels[cell] + place, rng.random()
    omega = proposals.edges[panel] + share * (proposals.edges[panel + 1] - proposals.edges[panel])
    detuning = omega - bohr_frequency
    density = math.exp(_polynomial(proposals.log_rates[panel], 2 * share - 1) - detuning * detuning / 4)
    return rng.random() * proposals.heights[cell, place] < density, omega


@inner
def _transition(
    bands: Bands, state: Doubles, weights: Doubles, totals: Doubles, masses: Doubles, rng: np.random.Generator
) -> tuple[int, float]:
    """A transition's label and ω. The label is -1 if every one of `_PATIENCE` proposals was rejected."""
    band, proposals, running = bands.filter, bands.proposals, 0.0
    for j in range(len(totals)):
        weights[j] = (state[0, j] * state[0, j] + state[1, j] * state[1, j]) * proposals.crowding[j]
        running += weights[j] * proposals.arrivals[j, len(totals) - 1]
        totals[j] = running
    for _ in range(_PATIENCE):
        j = _search(totals, rng.random())
        i = _search(proposals.arrivals[j], rng.random())
        is_drawn, omega = _frequency(proposals, band.levels[i] - band.levels[j], rng)
        if is_drawn:
            for label in range(len(masses)):
                entry = np.float64(band.couplings[label, 0, i, j])
                masses[label] = entry * entry
                if band.couplings.shape[1] > 1:
                    entry = np.float64(band.couplings[label, 1, i, j])
                    masses[label] += entry * entry
            label = _choose(masses, len(masses), rng.random())
            real, imaginary, bound = _row(band, label, i, omega, state, weights)
            if rng.random() * bound < real * real + imaginary * imaginary:
                return label, omega
    return -1, 0.0


@inner
def _rates(bands: Bands, state: Doubles, operand: Singles, image: Singles) -> tuple[float, float]:
    """⟨R⟩ and ⟨R²⟩."""
    _prepare(state, operand)
    _multiply(operand, bands.operators, 0, image)
    return _overlap(operand, image, 0, state.shape[1]), _overlap(image, image, 0, state.shape[1])


@cached
def run_banded(
    decay: Decay,
    bands: Bands,
    states: Doubles,
    done: Integers,
    horizons: Integers,
    leaps: int,
    columns: Integers,
    omegas: Doubles,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """As `trajectory_loop._run`."""
    width, dimension, share = states.shape[2], len(bands.resets), bands.error_share
    operand = np.empty((2, decay.changes.height), np.float32)
    image = np.empty((2, STRIP * (decay.changes.starts.shape[1] - 1)), np.float32)
    after = np.empty((2, width), np.float64)
    weights = np.empty(width, np.float64)
    totals = np.empty(dimension, np.float64)
    masses = np.empty(len(bands.filter.couplings), np.float64)
    for j in range(width):
        weights[j] = after[0, j] = after[1, j] = 0

    trajectory = events = 0
    while trajectory < len(states) and leaps > 0 and events < len(omegas):
        most = min(horizons[trajectory] - done[trajectory], decay.longest)
        if most <= 0:
            trajectory += 1
            continue
        leaps -= 1
        state = states[trajectory]
        steps = _decay(decay, state, most, rng.random(), operand, image)
        done[trajectory] += min(steps + 1, most)
        _normalise(state, state)
        if steps == most:
            continue

        # An error is at most this likely, so most steps are known to be transitions without a product.
        uniform, is_error = rng.random(), False
        if uniform < share / (1 + share):
            rate, square = _rates(bands, state, operand, image)
            is_error = uniform * (rate + share * (rate - square)) < share * (rate - square)
        if is_error:
            _normalise(bands.resets[int(rng.random() * dimension)], state)
        else:
            while True:
                label, omega = _transition(bands, state, weights, totals, masses, rng)
                if label >= 0:
                    break
                own_rates = 0.0
                for j in range(dimension):
                    own_rates += (state[0, j] * state[0, j] + state[1, j] * state[1, j]) * bands.level_rates[j]
                if not _rates(bands, state, operand, image)[0] > _DARK * own_rates:
                    break
            if label < 0:
                # Rounding can interrupt a dark state, which no branch can take. That step is then a decay after all.
                continue
            for i in range(dimension):
                after[0, i], after[1, i], _ = _row(bands.filter, label, i, omega, state, weights)
            _normalise(after, state)
            columns[0, events], columns[1, events], columns[2, events] = trajectory, done[trajectory], label
            omegas[events] = bands.sigma_e * omega
            events += 1
        for part in range(2):
            for j in range(width):
                state[part, j] *= abs(state[part, j]) > _LEAST_AMPLITUDE
        _prepare(state, operand)
        _multiply(operand, bands.operators, 1, image)
        for j in range(0, width, LANES):
            for part in range(2):
                store(state, (part, j), load(state, (part, j)) + load(image, (part, j)))
        _normalise(state, state)
    return trajectory, events
