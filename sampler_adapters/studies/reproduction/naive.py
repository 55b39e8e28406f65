"""The cost of measuring the energy at a grid of times, restarting for every sample: the paper's naive method."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from sampler_adapters.studies.reproduction.design import CONFIDENCE, Design


@dataclass(frozen=True)
class Naive:
    """The sampler steps that each grid takes to see the energy settle within `energy_error`, at `mixing_time`."""

    energy_error: float
    mixing_time: float
    shots_per_node: int
    linear_steps: int
    geometric_steps: int


def naive_cost(*, energy_error: float, mixing_time: float, energy_variance: float, design: Design) -> Naive:
    """Each node gets the shots that make its confidence interval ± `energy_error`: N_sh = ⌈z² Var(H) / ε²⌉.

    A shot is an ideal measurement of H, and costs nothing but its evolution.

    >>> naive_cost(energy_error=0.1, mixing_time=3, energy_variance=1, design=Design()).shots_per_node
    385
    """
    shots = math.ceil(NormalDist().inv_cdf((1 + CONFIDENCE) / 2) ** 2 * energy_variance / energy_error**2)
    reach = max(1.0, mixing_time / design.first_node)
    linear = range(1, math.ceil(reach) + design.verification_nodes + 1)
    geometric = (2**power for power in range(math.ceil(math.log2(reach)) + design.verification_nodes + 1))
    steps = shots * design.first_node / design.delta
    return Naive(energy_error, mixing_time, shots, round(steps * sum(linear)), round(steps * sum(geometric)))
