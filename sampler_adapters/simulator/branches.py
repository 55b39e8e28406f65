"""The Kraus operators of one step, less its dominant branch."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.arrays import Operators
from sampler_adapters.physics.davies import DaviesJumps
from sampler_adapters.physics.filtered import FilteredJumps
from sampler_adapters.simulator.strips import sector_order
from sampler_adapters.simulator.tables import Omega, davies_table, panel_table
from sampler_adapters.weak_measurement import WeakStep

# What dropping terms of the expansion may do to any level: to its rate, relatively, and to its first three moments of
# ω - C, in the root mean square of one event. Sampling takes billions of events to see either.
_RATE_ERROR = 1e-6
_MOMENT_ERROR = 2e-5


class Branches(NamedTuple):
    """A branch for each label, and then the errors. Every operator is over √δ, so that a tiny δ cannot underflow.

    Attributes:
        rate_operator: R.
        coherent_term: B.
        terms: Each branch's operators. The depolarising stand-in has none.
        weights: Each branch's Σ K†K.
        omega: How the terms give omega.
        order: The order of the levels that suits the products.
    """

    rate_operator: Operators
    coherent_term: Operators
    terms: list[Operators]
    weights: Operators
    omega: Omega
    order: NDArray[np.intp]


def continuous_branches(lindbladian: Lindbladian, error_share: float) -> Branches:
    """With the depolarising stand-in for the errors, whose weight is `error_share` (R - R²)."""
    rates, jumps = lindbladian.rate_operator, lindbladian.jumps
    check_rates(rates)
    weights = np.concatenate([lindbladian.label_rates, [error_share * (rates - rates @ rates)]])
    if isinstance(jumps, DaviesJumps):
        terms, omega, order = jumps.operators[:, None], davies_table(jumps, weights), np.arange(len(rates))
    else:
        rank = _rank(jumps)
        terms, omega = jumps.operators[:, :rank], panel_table(jumps.expansion, rank, lindbladian.center)
        order = sector_order(lindbladian.couplings, rates)
    return Branches(rates, lindbladian.coherent_term, list(terms), weights, omega, order)


def register_branches(step: WeakStep) -> Branches:
    """With the exact errors, a branch for each a and x. Each term is then a Kraus operator."""
    errors = step.errors.swapaxes(1, 2).reshape(-1, *step.transitions.shape[1:])
    terms = np.concatenate([step.transitions, errors]) / math.sqrt(step.delta)
    stacks = terms.reshape(len(terms), -1, step.system.dimension)
    weights, order = stacks.conj().mT @ stacks, np.arange(step.system.dimension)
    return Branches(step.rate_operator, step.coherent_term, list(terms), weights, Omega(step.register.omega), order)


def check_rates(rate_operator: Operators) -> None:
    if (highest := np.linalg.eigvalsh(rate_operator)[-1]) > 1 + 1e-9:
        raise InvalidInputError(
            f"the couplings give a transition rate of up to {highest:.3g}, and a weak measurement allows 1; "
            "scale them so that the sum of A†A is at most 1",
            field="couplings",
        )


def _rank(jumps: FilteredJumps) -> int:
    """The fewest terms that will do. The rate alone is no guide: it is off by the square of what the moments are."""
    expansion, rank = jumps.expansion, jumps.expansion.rank
    columns = (np.ascontiguousarray(terms.transpose(2, 0, 1)) for terms in jumps.operators)
    gram = sum((column @ column.conj().mT).real for column in columns)
    basis, offsets = expansion.basis.reshape(-1, rank), jumps.offsets / np.abs(jumps.offsets).max()

    def moments(power: int) -> NDArray[np.float64]:
        """By level, and by the number of terms less one."""
        products = gram * (basis.T * (expansion.weights.ravel() * offsets**power) @ basis)
        return np.asarray(products.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2))

    enough, root_rate = np.ones(rank, bool), np.sqrt(moments(0)[:, -1:])
    for power, error in enumerate([_RATE_ERROR, _MOMENT_ERROR, _MOMENT_ERROR, _MOMENT_ERROR]):
        kept, unit = moments(power), root_rate * np.sqrt(np.abs(moments(2 * power)[:, -1:]))
        enough &= (np.abs(kept - kept[:, -1:]) <= error * unit).all(axis=0)
    return int(enough.argmax()) + 1
