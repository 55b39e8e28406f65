"""A sampler and settings with which a point of a sweep takes a fraction of a second."""

import os
import signal
from pathlib import Path

from sampler_adapters import Simulator

QUICK = {"goal": "temperature", "temperature_tolerance": 0.5, "memory_tolerance": 0.3, "progress": False}


def spin(beta, field=1.0):
    """H = field × Z, whose Gibbs energy is -field × tanh(β × field)."""
    return Simulator({"Z": field}, beta=beta, sigma_e=0.5, delta=0.1)


def dying_once(sampler, marker, after_batches=3):
    """The sampler, whose process is killed in the middle of the first run that any process makes with it."""
    shots_from, batches = sampler.observed_shots, []

    def observed_shots(start, observables):
        source = shots_from(start, observables)

        def shots(*arguments):
            batches.append(None)
            if len(batches) > after_batches and not Path(marker).exists():
                Path(marker).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return source(*arguments)

        return shots

    sampler.observed_shots = observed_shots
    return sampler
