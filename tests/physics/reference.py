"""Equilibrium figures for the paper's models at sigma_E = 1, from a separate NumPy model of the Lindbladian.

`remake.py` makes them again.
"""

from collections.abc import Callable
from typing import NamedTuple

from sampler_adapters.physics import Lindbladian, System, fully_connected, ising


class Case(NamedTuple):
    """`covariance` is that of (ω, (ω - C)³), as its entries 00, 01 and 11."""

    model: Callable[[int], System]
    qubits: int
    beta: float
    gibbs_energy: float
    transition_rate: float
    covariance: tuple[float, float, float]
    maximally_mixed_distance: float

    def lindbladian(self) -> Lindbladian:
        return Lindbladian(self.model(self.qubits), beta=self.beta)


CASES = {
    f"{case.model.__name__}-{case.qubits}-{case.beta}": case
    for case in [
        Case(ising, 3, 1.0, -0.479293546, 0.53001442, (0.972338326, 3.36111824, 20.6259361), 0.154574603),
        Case(ising, 3, 0.5, -0.231329236, 0.755668366, (1.2168995, 4.90612793, 34.0154257), 0.0874824706),
        Case(ising, 3, 1.5, -0.694092172, 0.349015426, (0.767186878, 2.2361144, 11.9847928), 0.211772443),
        Case(ising, 5, 0.5, -0.124414699, 0.786226775, (0.951683801, 2.92918052, 15.5201489), 0.037035887),
        Case(ising, 5, 1.5, -0.363865594, 0.416828041, (0.633361534, 1.46316744, 6.13783403), 0.0910103117),
        Case(ising, 7, 0.5, -0.0890362432, 0.793994526, (0.888816164, 2.53831064, 12.4342558), 0.0197680087),
        Case(ising, 7, 1.5, -0.261396643, 0.433860949, (0.601679135, 1.30806039, 5.13483279), 0.0488477982),
        Case(fully_connected, 3, 0.5, -0.231329236, 0.755668366, (1.2168995, 4.90612793, 34.0154257), 0.0874824706),
        Case(fully_connected, 3, 1.5, -0.694092172, 0.349015426, (0.767186878, 2.2361144, 11.9847928), 0.211772443),
        Case(fully_connected, 5, 0.5, -0.294673346, 0.76481969, (1.13558051, 4.33699868, 29.054789), 0.0619217366),
        Case(fully_connected, 5, 1.5, -1.24158442, 0.340346168, (0.778802767, 2.3552906, 13.2520476), 0.145946054),
        Case(fully_connected, 7, 0.5, -0.333268307, 0.771144934, (1.0801437, 3.90841445, 24.8954505), 0.0480634881),
        Case(fully_connected, 7, 1.5, -1.82226072, 0.335231771, (0.787686577, 2.42745548, 13.9620057), 0.111806179),
    ]
}
