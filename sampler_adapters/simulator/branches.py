"""The Kraus operators of one step, less its dominant branch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor_service import InvalidInputError
from sampler_adapters.physics import Lindbladian
from sampler_adapters.physics.davies import DaviesJumps
from sampler_adapters.physics.filtered import Operators
from sampler_adapters.simulator.strips import sector_order
from sampler_adapters.simulator.tables import Omega, davies_table, panel_table

# The share of any level's rate that the terms left out of the expansion may carry.
_DROPPED = 1e-6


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
        by_term = sum((np.abs(branch) ** 2).sum(axis=1) for branch in jumps.operators)
        tails = np.cumsum(np.flip(by_term, axis=0), axis=0)
        rank = max(1, int((tails > _DROPPED * tails[-1]).any(axis=1).sum()))
        terms, omega = jumps.operators[:, :rank], panel_table(jumps.expansion, rank, lindbladian.center)
        order = sector_order(lindbladian.couplings, rates)
    return Branches(rates, lindbladian.coherent_term, list(terms), weights, omega, order)


def check_rates(rate_operator: Operators) -> None:
    if (highest := np.linalg.eigvalsh(rate_operator)[-1]) > 1 + 1e-9:
        raise InvalidInputError(
            f"the couplings give a transition rate of up to {highest:.3g}, and a weak measurement allows 1; "
            "scale them so that the sum of A†A is at most 1",
            field="couplings",
        )
