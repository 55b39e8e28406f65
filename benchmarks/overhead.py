"""The README's example, warm, beside the release: the processor time of the sampler, and that of everything else.

The sampler's share is its set-up and its shots. The rest is the plan, the driver, the client and the embedded monitor.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.pool import print_row
from benchmarks.timing import print_machine, spread
from tests.release.code import LATEST, ROOT, Release, unpack_release

# It may use only what the release has.
WORK = """
import json, time
from sampler_adapters import Simulator, run_sampler

class TimedSimulator(Simulator):
    seconds = 0.0

    def measured_shots(self, *arguments):
        return self.timed_source(super().measured_shots, *arguments)

    def observed_shots(self, *arguments):
        return self.timed_source(super().observed_shots, *arguments)

    def timed_source(self, make, *arguments):
        source = self.timed(make, *arguments)
        return lambda *request: self.timed(source, *request)

    def timed(self, call, *arguments):
        began = time.process_time()
        result = call(*arguments)
        self.seconds += time.process_time() - began
        return result

def seconds():
    sampler = TimedSimulator({"ZZI": 1, "IZZ": 1, "XII": 1, "IXI": 1, "IIX": 1}, beta=1, sigma_e=0.5)
    began = time.process_time()
    assert run_sampler(sampler, goal="temperature", seed=1, progress=False).status.converged
    return sampler.seconds, time.process_time() - began - sampler.seconds

# The first round imports and compiles.
print(json.dumps([seconds() for _ in range(6)][1:]))
"""

if __name__ == "__main__":
    print_machine("numba")
    print_row("Version", "The sampler", "The rest", "Ratio (range)")
    with TemporaryDirectory() as folder:
        for name, code in (("This one", Release(ROOT)), ("The release", unpack_release(LATEST, Path(folder)))):
            sampler, rest = np.array(json.loads(code.run(WORK))).T
            print_row(name, f"{np.median(sampler):.2f} s", f"{np.median(rest):.2f} s", spread(rest / sampler))
