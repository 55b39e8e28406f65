"""Records of states that are held still, whose temperature, energy and current are known exactly."""

import numpy as np
from scipy.special import expit

from monitor_service import GroupBatch

SETTINGS = {"beta": 1.0, "sigma_e": 0.5, "rate": "metropolis"}


def thermal_events(
    tries: int, held_beta: float | np.ndarray, rng: np.random.Generator, gap: float | np.ndarray = 2.0
) -> tuple[np.ndarray, np.ndarray]:
    """Each try's omega, and whether it is taken, for two levels that are put back in the Gibbs state every time."""
    is_excited = rng.random(tries) < expit(-held_beta * gap)
    omega = np.where(is_excited, -gap, gap) + SETTINGS["sigma_e"] * rng.normal(size=tries)
    center = -SETTINGS["beta"] * SETTINGS["sigma_e"] ** 2 / 2
    return omega, omega < center + rng.exponential(1 / SETTINGS["beta"], tries)


def thermal_shots(shots: int, depth: int, held_beta: float, rng: np.random.Generator, *, tries: int = 1) -> GroupBatch:
    """With this many tries in each step."""
    omega, is_taken = (part.reshape(shots, -1) for part in thermal_events(shots * depth * tries, held_beta, rng))
    step = is_taken.nonzero()[1] // tries + 1
    return GroupBatch(omega[is_taken], step=step, size=is_taken.sum(axis=1), depth=depth)


def flowing_shots(shots: int, currents: np.ndarray, noise: float, rng: np.random.Generator) -> GroupBatch:
    """One event in every step, about that step's current."""
    omega = currents + noise * rng.normal(size=(shots, len(currents)))
    steps = np.tile(np.arange(1, len(currents) + 1), shots)
    return GroupBatch(omega.ravel(), step=steps, size=np.full(shots, len(currents)), depth=len(currents))
