"""Runs a list of pubs as one job, on a simulator or a device, and decodes each pub by its own manifest."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor_service import GroupBatch, MonitorError
from sampler_adapters.extras import needs_extra
from sampler_adapters.qiskit.pubs import Pub, PubMaker, most_schedules
from sampler_adapters.qiskit.results import decode_result

with needs_extra():
    from qiskit import QiskitError
    from qiskit.primitives import BackendSamplerV2
    from qiskit_aer import AerSimulator
    from qiskit_aer.primitives import SamplerV2 as AerSampler

_log = logging.getLogger(__name__)
_POLL_SECONDS = 2.0


class JobRunner:
    def __init__(self, backend: Any) -> None:
        self.backend = backend

    def most_schedules(self, parts: Sequence[tuple[PubMaker, int]], shots_per_schedule: int) -> int:
        """How many schedules each pub of one job may have. `parts` has each pub's maker and depth."""
        return most_schedules(parts, shots_per_schedule, is_ibm=is_ibm(self.backend), is_paid=is_device(self.backend))

    def run(self, pubs: Sequence[Pub], rng: np.random.Generator) -> GroupBatch:
        """The groups of one job, pub after pub. Runtime needs all the pubs to have the same `shots`.

        A job that outlives its process is decoded from its manifests alone. So they must say all that its groups
        carry, and the caller must record the groups as they are, and in this order.
        """
        results = self.results([pub.for_qiskit() for pub in pubs], job_seed(rng))
        return GroupBatch.join([decode_result(each, pub.manifest) for each, pub in zip(results, pubs, strict=True)])

    def results(self, pubs: list[Any], seed: int) -> Any:
        backend = self.backend
        try:
            job = _primitive(backend, seed).run(pubs)
            if is_device(backend):
                _log.warning("submitted job %s; if this process ends first, attach can take its result", job.job_id())
            return _result_of(job, backend)
        except QiskitError as error:
            raise MonitorError(f"the job on {backend.name} failed: {error.message}") from None


def is_device(backend: Any) -> bool:
    """Whether shots on the backend cost machine time."""
    return not (isinstance(backend, AerSimulator) or backend.name.startswith(("fake", "generic_backend")))


def is_ibm(backend: Any) -> bool:
    return type(backend).__module__.startswith("qiskit_ibm_runtime")


def _result_of(job: Any, backend: Any) -> Any:
    """Wait for a job's result. A paid job may queue for hours, and a break in the network must not lose it."""
    if not (is_ibm(backend) and is_device(backend)):
        return job.result()
    from sampler_adapters.qiskit.jobs import ask, limit_reading

    limit_reading(backend.service)
    while not ask(job.in_final_state):
        time.sleep(_POLL_SECONDS)
    return ask(job.result)


def _primitive(backend: Any, seed: int) -> Any:
    """A new Sampler primitive for each job, since a seeded sampler gives the same shots every time that it is run."""
    if isinstance(backend, AerSimulator):
        return AerSampler.from_backend(backend, seed=seed)
    if not is_ibm(backend):
        return BackendSamplerV2(backend=backend, options={"seed_simulator": None if is_device(backend) else seed})
    with needs_extra():
        from qiskit_ibm_runtime import SamplerV2
    return SamplerV2(mode=backend, options={} if is_device(backend) else {"simulator": {"seed_simulator": seed}})


def job_seed(rng: np.random.Generator) -> int:
    """Aer gives shot k the seed plus k, so near seeds would share most of their shots."""
    return int(rng.integers(2**62))
