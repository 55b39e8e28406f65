"""Independent spins, each with an ancilla under a flat pulse, whose shots share schedules as a device's do.

A spin in a basis state stays in one, so a schedule's shots are counted and not followed: a round costs the same for any
number of shots.
"""

import numpy as np
from scipy.special import expit

from monitor_service import EnsembleRule, GroupBatch, RunConfig
from sampler_adapters.driver import PairedSource, follow_advice

# The defaults of `Bath`.
DURATION, STRENGTH, MOST_SPLITTING = 0.75, 1.75, 8.0


class Spins:
    """H = Σ Z, at β = 1. Every spin is measured at the end of a shot.

    Args:
        strength: α, as for `Bath`.
        noise: The chance of an unrecorded flip, for each spin and round.
        drift: The standard deviation of the logarithm of that chance, from job to job.
        frozen: How many spins no ancilla meets, and no noise.
    """

    def __init__(self, spins, shots_per_schedule=1, *, strength=STRENGTH, noise=0.0, drift=0.0, frozen=0):
        self.strength = strength
        self.spins, self.shots, self.noise, self.drift, self.frozen = spins, shots_per_schedule, noise, drift, frozen

    def config(self, **settings):
        starts = [("hot", 0.0), ("cold", -float(self.spins))]
        return RunConfig(**{"goal": "steady", "starts": starts, "base_depth": 4} | settings)

    def settle(self, seed, *, is_paired, **settings):
        """Follow the advice to its end. A start's own job has 40 schedules or more, as a circuit sampler's has."""
        rule, source = EnsembleRule(self.config(**settings)), self.paired() if is_paired else self.alone()
        for groups in follow_advice(source, rule, seed=seed, least_shots=40 * self.shots):
            rule.add(groups)
        return rule.status

    def alone(self):
        """A source for each start, whose every call is a job with schedules of its own."""
        return {
            start: lambda shots, depth, rng, start=start: self._job([(start, depth)], shots // self.shots, rng)[0]
            for start in ("hot", "cold")
        }

    def paired(self):
        return PairedSource(lambda *job: GroupBatch.paired(self._job(*job)), self.alone(), self.shots)

    def _job(self, members, schedules, rng):
        """Each (start, depth) runs the last rounds of the same schedules."""
        shape = max(depth for _, depth in members), max(schedules, 1), self.spins - self.frozen
        frequency = rng.uniform(0, MOST_SPLITTING, shape)
        draws = frequency, rng.random(shape) < expit(-frequency), rng.random(shape) < 2 / 3
        noise = self.noise * np.exp(self.drift * rng.normal())
        return [self._run(start, *(part[-depth:] for part in draws), noise, rng) for start, depth in members]

    def _run(self, start, frequency, before, can_flip, noise, rng):
        depth, schedules, moving = frequency.shape
        omega = np.where(before, frequency, -frequency)
        from_up, from_down = (_flip_chance(omega - can_flip * change, self.strength) for change in (-2, 2))
        up = rng.binomial(self.shots, 0.5 * (start == "hot"), (schedules, self.spins))
        frozen, up, flips = up[:, moving:], up[:, :moving], np.zeros(omega.shape, int)
        for step in range(depth):
            fell, rose = rng.binomial(up, from_up[step]), rng.binomial(self.shots - up, from_down[step])
            flips[step], up = fell + rose, up + can_flip[step] * (rose - fell)
            if noise:
                up = up + rng.binomial(self.shots - up, noise) - rng.binomial(up, noise)
        flips, omega = flips.swapaxes(0, 1), omega.swapaxes(0, 1)
        return GroupBatch(
            omega[flips > 0],
            step=flips.nonzero()[1] + 1,
            weight=flips[flips > 0],
            size=np.count_nonzero(flips, axis=(1, 2)),
            depth=depth,
            shots=self.shots,
            start=start,
            energy=2 * (up.sum(axis=1) + frozen.sum(axis=1)) / self.shots - self.spins,
        )


def _flip_chance(detuning, strength):
    """Rabi's formula."""
    coupling = strength / np.sqrt(DURATION)
    rate = np.hypot(coupling, detuning / 2)
    return (coupling / rate * np.sin(rate * DURATION)) ** 2
