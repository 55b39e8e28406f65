"""The README's example, warm: the processor time of the sampler, and that of everything else in the process.

The sampler's share is its set-up and its shots. The rest is the plan, the driver, the client and the embedded monitor.
"""

import time

import numpy as np

from benchmarks.pool import print_row
from benchmarks.timing import print_machine, spread
from sampler_adapters import Simulator, run_sampler

HAMILTONIAN = {"ZZI": 1, "IZZ": 1, "XII": 1, "IXI": 1, "IIX": 1}
ROUNDS = 5


class TimedSimulator(Simulator):
    seconds = 0.0

    def observed_shots(self, *arguments, **options):
        source = self._timed(super().observed_shots, *arguments, **options)
        return lambda *request: self._timed(source, *request)

    def _timed(self, call, *arguments, **options):
        began = time.process_time()
        result = call(*arguments, **options)
        self.seconds += time.process_time() - began
        return result


def seconds():
    sampler, began = TimedSimulator(HAMILTONIAN, beta=1, sigma_e=0.5), time.process_time()
    assert run_sampler(sampler, goal="temperature", seed=1, progress=False).status.converged
    return sampler.seconds, time.process_time() - began - sampler.seconds


if __name__ == "__main__":
    print_machine("numba")
    # The first round imports and compiles.
    sampler, rest = np.array([seconds() for _ in range(1 + ROUNDS)][1:]).T
    print_row("The sampler", "The rest", "Ratio (range)")
    print_row(f"{np.median(sampler):.2f} s", f"{np.median(rest):.2f} s", spread(rest / sampler))
