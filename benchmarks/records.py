"""Seeded records at equilibrium, about C = -0.5, many runs at a time.

A record is made from a generator and a number of runs. Calling it with the runs still going gives each its next batch.
`moments` are those of u = omega - C: the means of u², u⁴ and u⁶.
"""

import numpy as np
from scipy.signal import lfilter

from monitor_service import EventBatch, GroupBatch
from sampler_adapters.physics import Lindbladian, ising
from sampler_adapters.simulator.kernel import Kernel, haar_states

CENTER = -0.5
GAUSSIAN = (1, 3, 15)
CHUNK = 5000


def equilibrium_grid(lindbladian):
    """A fine grid of omega, and the probability of each point."""
    omega = lindbladian.center + np.linspace(-12, 12, 4801)
    density = lindbladian.equilibrium_density(omega)
    return omega, density / density.sum()


def exact_moments(lindbladian):
    omega, probability = equilibrium_grid(lindbladian)
    return tuple(probability @ (omega - lindbladian.center) ** power for power in (2, 4, 6))


class Autoregressive:
    """A Gaussian chain whose neighbours have a given correlation."""

    moments = GAUSSIAN

    def __init__(self, rng, runs, correlation):
        self.rng, self.correlation = rng, correlation
        self.last = rng.normal(size=runs)

    def __call__(self, runs):
        rho = self.correlation
        noise = self.rng.normal(size=(len(runs), CHUNK))
        u, _ = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, zi=rho * self.last[runs, None])
        self.last[runs] = u[:, -1]
        return [EventBatch(CENTER + row) for row in u]


class Simulated:
    """Trajectories of the 3-qubit Ising chain at β = 1, from Haar-random states."""

    def __init__(self, rng, runs):
        lindbladian = Lindbladian(ising(3), beta=1)
        self.rng, self.moments = rng, exact_moments(lindbladian)
        self.kernel = Kernel(lindbladian, delta=0.01)
        self.states = haar_states(lindbladian, runs, rng)

    def __call__(self, runs):
        events = self.kernel.advance(self.states[runs], 200 * CHUNK, self.rng)
        self.states[runs] = events.states
        ends = np.bincount(events.trajectory, minlength=len(runs)).cumsum()[:-1]
        pairs = zip(np.split(events.omega, ends), np.split(events.label, ends), strict=True)
        return [EventBatch(omega, label) for omega, label in pairs]


class SevenQubitDensity:
    """Independent draws from the equilibrium density of the 7-qubit chain at β = 1.5, the narrowest of the paper's."""

    def __init__(self, rng, runs):
        self.rng = rng
        self.omega, self.probability = equilibrium_grid(Lindbladian(ising(7), beta=1.5))

    def __call__(self, runs):
        omega = self.rng.choice(self.omega, (len(runs), CHUNK), p=self.probability)
        return [EventBatch(row) for row in omega + self.rng.uniform(-0.0025, 0.0025, omega.shape)]


class AutoregressiveShots:
    """Shots of 16 steps with an event at each with probability 1/2. Every rung is at the same distance."""

    moments, depth = GAUSSIAN, 16

    def __init__(self, rng, runs, correlation):
        self.rng, self.correlation = rng, correlation

    def __call__(self, runs):
        return [self.batch() for _ in runs]

    def batch(self):
        rho, shape = self.correlation, (CHUNK // 8, self.depth)
        start = rho * self.rng.normal(size=(shape[0], 1))
        u, _ = lfilter([np.sqrt(1 - rho**2)], [1, -rho], self.rng.normal(size=shape), zi=start)
        size = self.rng.binomial(self.depth, 0.5, shape[0])
        steps = np.sort(
            self.rng.random(shape).argsort(axis=1) + 1 + self.depth * (np.arange(self.depth) >= size[:, None])
        )
        kept = steps <= self.depth
        return GroupBatch(CENTER + u[kept], step=steps[kept], size=size, depth=self.depth)


class SharedSchedules(AutoregressiveShots):
    """Groups of 20 shots that share one drawn omega for each step, with an event in a tenth of the shots."""

    def __init__(self, rng, runs):
        self.rng = rng

    def batch(self):
        counts = self.rng.binomial(20, 0.1, (CHUNK // 16, self.depth))
        omega = self.rng.normal(CENTER, 1, counts.size).repeat(counts.ravel())
        steps = np.tile(np.arange(1, self.depth + 1), len(counts)).repeat(counts.ravel())
        return GroupBatch(omega, step=steps, size=counts.sum(axis=1), depth=self.depth, shots=20)


class SimulatedShots:
    """Shots of the 3-qubit Ising chain at β = 1, started in the Gibbs state, so every rung is at the same distance."""

    depth = 1600

    def __init__(self, rng, runs):
        self.lindbladian = Lindbladian(ising(3), beta=1)
        self.rng, self.moments = rng, exact_moments(self.lindbladian)
        self.kernel = Kernel(self.lindbladian, delta=0.01)

    def __call__(self, runs):
        shots = CHUNK // 8
        levels = self.rng.choice(8, shots * len(runs), p=self.lindbladian.gibbs_weights)
        events = self.kernel.advance(np.eye(8, dtype=complex)[levels], self.depth, self.rng)
        size = np.bincount(events.trajectory, minlength=len(levels))
        whole = GroupBatch(events.omega, events.label, events.step, size=size, depth=self.depth)
        return [whole[start : start + shots] for start in range(0, len(whole), shots)]
