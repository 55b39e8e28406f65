"""The loop that moves trajectories, compiled by Numba.

It is one file because Numba renews its cache only when this file changes. A state is two real rows, its
real and imaginary parts, in double precision. Only its products with operators are in single precision.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from sampler_adapters.physics.panels import PANEL_NODES
from sampler_adapters.simulator.strips import STRIP, Singles, Strips
from sampler_adapters.simulator.tables import Decay, Doubles, Omega, Outcomes

F = TypeVar("F", bound=Callable[..., Any])
Integers = NDArray[np.int64]

# After this many rejected proposals, every branch is weighed. The law is the same either way.
_PROPOSALS = 8
_NODES = len(PANEL_NODES)


_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def _cached(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # There is nowhere to write a cache, as in a read-only container.
        return cast(F, numba.njit(**_OPTIONS)(function))


def _inner(function: F) -> F:
    # These allocate nothing. Counting the references to their arguments would take longer than a small product.
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(**options, **_OPTIONS)(function))


def _strip_product(_: Any, strips: Any, rows: Any, first: Any, second: Any, top: Any, bottom: Any) -> Any:
    """top = Σ_n first[rows[n]] strips[n], and bottom likewise from second.

    It is written in LLVM's vector types, which fit any processor, because Numba would keep the sums in memory.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        strips, rows, first, second, top, bottom = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        vector, lanes = ir.VectorType(ir.FloatType(), STRIP), ir.VectorType(ir.IntType(32), STRIP)
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2)]  # type: ignore[no-untyped-call]
        with cgutils.for_range(builder, rows.nitems) as loop:
            row = builder.load(builder.gep(rows.data, [loop.index]))
            strip = builder.load(builder.gep(builder.bitcast(strips.data, vector.as_pointer()), [loop.index]), align=4)
            for total, factors in zip(sums, (first, second), strict=True):
                factor = builder.load(builder.gep(factors.data, [row]))
                spread = builder.insert_element(vector(None), factor, ir.IntType(32)(0))
                term = builder.fmul(builder.shuffle_vector(spread, spread, lanes(None)), strip, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for total, target in zip(sums, (top, bottom), strict=True):
            builder.store(builder.load(total), builder.bitcast(target.data, vector.as_pointer()), align=4)

    return numba.void(strips, rows, first, second, top, bottom), generate


_sum_strips: Any = intrinsic(_strip_product)


@_inner
def _load(state: Doubles, operand: Singles) -> None:
    """The left factor of a product. A complex operator is its real part above its imaginary part, which meets iψ."""
    dimension = state.shape[1]
    for j in range(dimension):
        operand[0, j] = state[0, j]
        operand[1, j] = state[1, j]
    for j in range(operand.shape[1] - dimension):
        operand[0, dimension + j] = -operand[1, j]
        operand[1, dimension + j] = operand[0, j]


@_inner
def _multiply(operand: Singles, operators: Strips, which: int, image: Singles) -> None:
    for column in range(operators.starts.shape[1] - 1):
        start, end = operators.starts[which, column], operators.starts[which, column + 1]
        top, bottom = image[0, STRIP * column :], image[1, STRIP * column :]
        _sum_strips(operators.values[start:end], operators.rows[start:end], operand[0], operand[1], top, bottom)


@_inner
def _normalise(source: Doubles, target: Doubles) -> bool:
    """Leaves `target` alone, and says so, if `source` is 0."""
    norm = 0.0
    for j in range(source.shape[1]):
        norm += source[0, j] * source[0, j] + source[1, j] * source[1, j]
    if not norm > 0:
        return False
    factor = 1 / np.sqrt(norm)
    for part in range(2):
        for j in range(source.shape[1]):
            target[part, j] = source[part, j] * factor
    return True


@_inner
def _choose(weights: Doubles, count: int, uniform: float) -> int:
    """An index below `count`, in proportion to the weights."""
    total = 0.0
    for index in range(count):
        total += weights[index]
    left = uniform * total
    for index in range(count - 1):
        left -= weights[index]
        if left < 0:
            return index
    return count - 1


@_inner
def _decay(decay: Decay, state: Doubles, most: int, threshold: float, operand: Singles, image: Singles) -> int:
    """Applies Eⁿ, for the largest n ≤ `most` with ‖Eⁿψ‖² > `threshold`. The norm never rises, so n comes bit by bit."""
    steps, survival, loaded = 0, 1.0, False
    for bit in range(len(decay.ceilings) - 1, -1, -1):
        if steps + (1 << bit) > most or survival * decay.ceilings[bit] <= threshold:
            continue
        if not loaded:
            _load(state, operand)
            loaded = True
        _multiply(operand, decay.changes, bit, image)
        trial = 0.0
        for j in range(state.shape[1]):
            real, imaginary = state[0, j] + image[0, j], state[1, j] + image[1, j]
            trial += real * real + imaginary * imaginary
        if trial > threshold:
            for part in range(2):
                for j in range(state.shape[1]):
                    state[part, j] += image[part, j]
            steps, survival, loaded = steps + (1 << bit), trial, False
    return steps


@_inner
def _weigh(outcomes: Outcomes, branch: int, operand: Singles, image: Singles) -> float:
    _multiply(operand, outcomes.weights, branch, image)
    weight = 0.0
    for j in range(len(outcomes.scale)):
        weight += operand[0, j] * image[0, j] + operand[1, j] * image[1, j]
    return max(weight, 0.0)


@_inner
def _branch(outcomes: Outcomes, operand: Singles, image: Singles, masses: Doubles, rng: np.random.Generator) -> int:
    """Draws a branch by rejection. Most proposals fall under the branch's least weight, and need no product."""
    count = len(outcomes.highest)
    for _ in range(_PROPOSALS):
        branch = _choose(outcomes.highest, count, rng.random())
        height = rng.random() * outcomes.highest[branch]
        if height < outcomes.lowest[branch] or height < _weigh(outcomes, branch, operand, image):
            return branch
    for branch in range(count):
        masses[branch] = _weigh(outcomes, branch, operand, image)
    return _choose(masses, count, rng.random())


@_inner
def _overlap(terms: Singles, first: int, second: int) -> float:
    total = np.float32(0)
    for j in range(terms.shape[2]):
        total += terms[0, first, j] * terms[0, second, j] + terms[1, first, j] * terms[1, second, j]
    return np.float64(total)


@_inner
def _search(cumulative: Doubles, weights: Doubles, uniform: float) -> int:
    """The first row whose product with `weights` is over this share of the last row's."""
    low, high, target = 0, len(cumulative) - 1, 0.0
    for k in range(cumulative.shape[1]):
        target += cumulative[high, k] * weights[k]
    target *= uniform
    while low < high:
        middle, value = (low + high) // 2, 0.0
        for k in range(cumulative.shape[1]):
            value += cumulative[middle, k] * weights[k]
        low, high = (low, middle) if value > target else (middle + 1, high)
    return low


@_inner
def _continuous(
    omega: Omega, terms: Singles, after: Doubles, gram: Doubles, at_nodes: Doubles, rng: np.random.Generator
) -> float:
    """Omega has the density ‖Σ_k u_k(ω) φ_k‖², with φ_k in `terms`. It is drawn as a panel, then a cell in it."""
    rank, nodes = terms.shape[1], _NODES
    pair = 0
    for k in range(rank):
        for m in range(k + 1):
            gram[pair] = _overlap(terms, k, m) * (1 if m == k else 2)
            pair += 1
    panel = _search(omega.panels, gram, rng.random())
    for node in range(nodes):
        at_nodes[node] = 0
    pair = 0
    for k in range(rank):
        for m in range(k + 1):
            weight = gram[pair]
            for node in range(nodes):
                at_nodes[node] += weight * omega.basis[panel, k, node] * omega.basis[panel, m, node]
            pair += 1
    position = (_search(omega.cells, at_nodes, rng.random()) + rng.random()) * 2 / len(omega.cells) - 1
    for k in range(rank):
        amplitude = 0.0
        for power in range(nodes):
            amplitude = amplitude * position + omega.polynomials[panel, k, power]
        for part in range(2):
            for j in range(after.shape[1]):
                after[part, j] += amplitude * terms[part, k, j]
    return omega.values[panel] + omega.half_widths[panel] * position  # type: ignore[no-any-return]


@_inner
def _discrete(terms: Singles, after: Doubles, masses: Doubles, uniform: float) -> int:
    """Each term is a Kraus operator of its own."""
    for k in range(terms.shape[1]):
        masses[k] = _overlap(terms, k, k)
    chosen = _choose(masses, terms.shape[1], uniform)
    for part in range(2):
        for j in range(after.shape[1]):
            after[part, j] = terms[part, chosen, j]
    return chosen


@_inner
def _davies(omega: Omega, operator: Singles, operand: Singles, after: Doubles, masses: Doubles, uniform: float) -> int:
    """The entries of one Bohr frequency are a Kraus operator. In a row, only the states of one level interfere."""
    dimension, index = after.shape[1], omega.places
    for frequency in range(len(omega.values)):
        masses[frequency] = 0
    for j in range(dimension):
        for row in range(j, len(operator), dimension):
            for part in range(2):
                for i in range(dimension):
                    after[part, i] += operand[part, row] * operator[row, i]
        if j + 1 == dimension or index[j, j + 1] != index[j, j]:
            for i in range(dimension):
                masses[index[j, i]] += after[0, i] * after[0, i] + after[1, i] * after[1, i]
                after[0, i] = after[1, i] = 0
    chosen = _choose(masses, len(omega.values), uniform)
    for row in range(len(operator)):
        j = row % dimension
        for i in range(dimension):
            if index[j, i] == chosen:
                after[0, i] += operand[0, row] * operator[row, i]
                after[1, i] += operand[1, row] * operator[row, i]
    return chosen


@_cached
def run(
    decay: Decay,
    outcomes: Outcomes,
    omega: Omega,
    states: Doubles,
    done: Integers,
    horizons: Integers,
    leaps: int,
    columns: Integers,
    omegas: Doubles,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Moves `states` and `done` on, one trajectory after another, until `leaps` are taken or `omegas` is full.

    A leap ends with the next step that is not a decay, or when it can go no further. Stopping short does not bias what
    follows, since a step's outcome depends on the state alone.

    Returns:
        How many trajectories have reached their horizons, and how many events there were. Their trajectory, step and
        label are in the rows of `columns`.
    """
    dimension, longest = states.shape[2], (1 << len(decay.ceilings)) - 1
    rank, padded = outcomes.rank, STRIP * (decay.changes.starts.shape[1] - 1)
    operand = np.empty((2, decay.changes.height), np.float32)
    image = np.empty((2, padded), np.float32)
    images = np.empty((2, rank * padded), np.float32)
    terms = images.reshape(2, rank, padded)
    after = np.empty((2, dimension), np.float64)
    masses = np.empty(rank * rank + len(omega.values) + len(outcomes.highest), np.float64)
    at_nodes = np.empty(_NODES, np.float64)

    trajectory = events = 0
    while trajectory < len(states) and leaps > 0 and events < len(omegas):
        most = min(horizons[trajectory] - done[trajectory], longest)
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

        for part in range(2):
            for j in range(dimension):
                after[part, j] = state[part, j] * outcomes.scale[j]
        _normalise(after, after)
        _load(after, operand)
        branch = _branch(outcomes, operand, image, masses, rng)
        for part in range(2):
            for j in range(dimension):
                after[part, j] = 0
        value = 0.0
        if branch == outcomes.depolarising:
            _normalise(outcomes.resets[int(rng.random() * dimension)], after)
        elif len(omega.places):
            value = omega.values[_davies(omega, omega.entries[branch], operand, after, masses, rng.random())]
        else:
            _multiply(operand, outcomes.terms, branch, images)
            if len(omega.panels):
                value = _continuous(omega, terms, after, masses, at_nodes, rng)
            else:
                value = omega.values[_discrete(terms, after, masses, rng.random())]
        # Rounding can interrupt a dark state, which no branch can take. That step is then a decay after all.
        if _normalise(after, state) and branch < outcomes.labels:
            columns[0, events], columns[1, events], columns[2, events] = trajectory, done[trajectory], branch
            omegas[events] = value
            events += 1
    return trajectory, events
