"""One checkpoint at a million events, beside the same checkpoint recomputed with NumPy."""

import math
import statistics
import time

import numpy as np
from scipy.special import fdtri

from benchmarks.timing import CONFIG, print_machine
from monitor_service import ChainRule, EventBatch

EVENTS = 1_000_000
STRIDE = 50
ROUNDS, CHECKS = 15, 60
CIRCLE = np.array([f(np.linspace(0, 2 * np.pi, 1024)) for f in (np.cos, np.sin)])


def radius(mean, batch_means, batch_size, scale):
    a = len(batch_means)
    shape = 2 * (a - 1) / (a - 2) * fdtri(2, a - 2, 0.95) / (a * batch_size) * batch_size * np.cov(batch_means.T)
    boundary = mean[:, None] + np.linalg.cholesky(shape) @ CIRCLE
    return math.sqrt((boundary * np.linalg.solve(scale, boundary)).sum(axis=0).max())


def sizes(events):
    length = events - int(0.2 * events)
    return math.isqrt(length), length // math.isqrt(length)


def plain(omega):
    """As the paper writes it."""
    a, b = sizes(len(omega))
    y = np.column_stack([omega + 0.5, (omega + 0.5) ** 3])
    window = y[-a * b :]
    np.cov(window.T)  # For the effective sample size.
    return radius(window.mean(axis=0), window.reshape(a, b, 2).mean(axis=1), b, np.cov(y[len(y) // 2 :].T))


def tuned(omega):
    """With products for the power, contiguous rows, and no second pass for the mean."""
    a, b = sizes(len(omega))
    u = omega[-a * b :] + 0.5
    y = np.array([u, u * u * u])
    means = y.reshape(2, a, b).mean(axis=2)
    np.cov(y)
    return radius(means.mean(axis=1), means.T, b, np.cov(y[:, len(omega) // 2 - len(omega) :]))


def main():
    print_machine()
    omega = np.random.default_rng(0).normal(-0.5, 1, EVENTS + STRIDE * CHECKS * ROUNDS)
    rule = ChainRule(CONFIG.replace(check_growth=0))
    rule.push(EventBatch(omega[:EVENTS]))
    seconds = {"incremental": [], "plain": [], "tuned": []}
    for start in range(EVENTS, len(omega), STRIDE * CHECKS):
        end = start + STRIDE * CHECKS
        batch = EventBatch(omega[start:end])
        began = time.perf_counter()
        status = rule.push(batch)
        seconds["incremental"].append((time.perf_counter() - began) / CHECKS)
        for baseline in (plain, tuned):
            began = time.perf_counter()
            value = baseline(omega[:end])
            seconds[baseline.__name__].append(time.perf_counter() - began)
            assert math.isclose(value, status.checkpoint.outer_radius, rel_tol=1e-4)
    ours = statistics.median(seconds.pop("incremental"))
    print(f"incremental: {ours * 1e6:.0f} µs a checkpoint, with its {STRIDE} new events")
    for name, times in seconds.items():
        theirs = statistics.median(times)
        print(f"{name} NumPy: {theirs * 1e3:.1f} ms, {theirs / ours:.0f} times as long")


if __name__ == "__main__":
    main()
