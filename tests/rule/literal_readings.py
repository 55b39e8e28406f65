"""The readings of one start in one rung, straight from their formulas, an event at a time."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def shots_of(batch, start, depth):
    """The events, as (omega, step, weight), of each group of a start that is at least this deep, with its shots."""
    ends, found = np.cumsum(batch.size), []
    weights = np.ones(len(batch.omega)) if batch.weight is None else batch.weight
    for group, end in enumerate(ends):
        if batch.start[group] == start and batch.depth[group] >= depth:
            part = slice(end - batch.size[group], end)
            found.append(
                (list(zip(batch.omega[part], batch.step[part], weights[part], strict=True)), batch.shots[group])
            )
    return found


def per_shot(groups, feature, first, last):
    """The mean and its standard error."""
    totals = np.array(
        [sum(w * feature(omega) for omega, step, w in events if first < step <= last) for events, _ in groups]
    )
    shots = np.array([shots for _, shots in groups])
    mean = totals.sum() / shots.sum()
    return mean, math.sqrt(((totals - shots * mean) ** 2).sum() * len(groups) / (len(groups) - 1)) / shots.sum()


def temperature(groups, depth, gamma, sigma_e):
    def psi(omega, b):
        u = omega + b * sigma_e**2 / 2
        return u * expit(-(b * u + math.log(gamma(omega)) - math.log(gamma(omega - 2 * u))))

    return brentq(lambda b: per_shot(groups, lambda omega: psi(omega, b), depth // 2, depth)[0], 0.2, 3, xtol=1e-5)


def ledger(groups, depth, gamma, sigma_e, origin):
    def heat(omega):
        return omega - sigma_e**2 * (math.log(gamma(omega + 1e-7)) - math.log(gamma(omega - 1e-7))) / 2e-7

    mean, error = per_shot(groups, heat, 0, depth)
    return origin + mean, error


def current(groups, depth):
    mean, error = per_shot(groups, lambda omega: omega, depth // 2, depth)
    return mean / (depth - depth // 2), error / (depth - depth // 2)
