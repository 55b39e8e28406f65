"""Runs a list of pubs as one job, and decodes each pub by its own manifest. `runtime_runner` adds IBM's devices."""

import logging
import secrets
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from monitor_service import GroupBatch, InvalidInputError, MonitorError
from sampler_adapters.bits import Manifest
from sampler_adapters.bits.decoder import joined_circuits
from sampler_adapters.extras import needs_extra
from sampler_adapters.job_notes import JobBook, JobNote
from sampler_adapters.physics.cores import available_cores
from sampler_adapters.qiskit.device import is_device, is_ibm
from sampler_adapters.qiskit.options import JobOptions
from sampler_adapters.qiskit.pubs import Pub, PubMaker, most_schedules
from sampler_adapters.qiskit.results import decode_result

with needs_extra():
    from qiskit import QiskitError
    from qiskit.primitives import BackendSamplerV2
    from qiskit.providers import JobTimeoutError
    from qiskit_aer import AerSimulator
    from qiskit_aer.primitives import SamplerV2 as AerSampler

_log = logging.getLogger(__name__)

T = TypeVar("T")

#: A failed job may be charged for, so a device gets only this many tries at one job.
MOST_TRIES = 3


class JobFailedError(MonitorError):
    """A job has ended with nothing, and another try might succeed."""


class NoResultError(MonitorError):
    """A job has ended with nothing that can be used, and another try would be wrong."""


class JobRunner:
    """Runs jobs on a simulator, or on a device whose jobs cannot be found again.

    Attributes:
        book: Where the jobs are noted, for as long as they are for a run that pays for them.
    """

    def __init__(self, backend: Any, options: JobOptions) -> None:
        options.check_backend(backend.name, is_ibm=is_ibm(backend))
        options.check_device(backend)
        self.backend, self.options = backend, options
        self.book: JobBook | None = None

    def most_schedules(self, parts: Sequence[tuple[PubMaker, int]], shots_per_schedule: int) -> int:
        """How many schedules each pub of one job may have. `parts` has each pub's maker and depth."""
        status = None if self.book is None else self.book.run.status
        held = 0 if status is None else status.events + (status.groups or 0)
        backend = self.backend
        return most_schedules(parts, shots_per_schedule, is_ibm=is_ibm(backend), is_paid=is_device(backend), held=held)

    def run(self, pubs: Sequence[Pub], rng: np.random.Generator) -> GroupBatch:
        """The groups of one job, by pub or by pair. Runtime needs all the pubs to have the same `shots`.

        A job that outlives its process is decoded from its manifests alone. So they must say all that its groups
        carry, and the caller must record the groups as they are, and in this order.
        """
        book, seed = self.book, job_seed(rng)
        if book is not None:
            pubs = [pub._replace(manifest=book.stamped(pub.manifest)) for pub in pubs]
        manifests, submitted = tuple(pub.manifest for pub in pubs), [pub.for_qiskit() for pub in pubs]
        owner, index = (0, 0) if book is None else (book.seed, book.run.next_index)

        def attempt() -> GroupBatch:
            key = f"gibbs-job-{owner}-{index}-{secrets.token_hex(4)}"
            return self._groups(submitted, seed, JobNote(key=key, first_index=index, manifests=manifests))

        groups = self._with_retries(attempt)
        if book is not None:
            book.end = index + len(groups)
        return groups

    def calibrate(self, pubs: list[Any], seed: int, subject: str) -> Any:
        """The result of a job that gives no groups. `subject` tells it from the run's other such jobs."""
        results = self._with_retries(partial(self._results, pubs, seed, JobNote(key=f"gibbs-{subject}")))
        self._note(None)
        return results

    def last_jobs(self, tag: str) -> dict[int, JobNote]:
        """By seed, the last job that the service has of the run with this tag."""
        return {}

    def collect(self, job: JobNote) -> GroupBatch:
        """Wait for the groups of a job that an earlier process submitted.

        Raises:
            JobFailedError: The job failed.
            NoResultError: It has no groups for another reason.
        """
        raise NoResultError(f"job {job.name} may have run, but {self.backend.name} offers no way to fetch it again")

    def cancel_if_waiting(self, job: JobNote) -> bool:
        return False

    def state_of(self, job: JobNote) -> tuple[str, str]:
        """At once: the job's name, and words for what has become of it."""
        return job.name, f"may still run on {self.backend.name}, which offers no way to fetch it again"

    def _groups(self, pubs: list[Any], seed: int, job: JobNote) -> GroupBatch:
        return decode_pubs(self._results(pubs, seed, job), job.manifests)

    def _results(self, pubs: list[Any], seed: int, job: JobNote) -> Any:
        self._note(job)
        try:
            return self._primitive(seed, pubs).run(pubs).result()
        except JobTimeoutError as error:
            raise MonitorError(f"the job on {self.backend.name} has not ended: {error.message}") from None
        except QiskitError as error:
            raise JobFailedError(f"the job on {self.backend.name} failed: {error.message}") from None

    def _with_retries(self, attempt: Callable[[], T]) -> T:
        failures = 0
        while True:
            try:
                return attempt()
            except (JobFailedError, NoResultError) as error:
                failures += 1
                if self.book is not None and self.book.job is not None:
                    self.book.skipped[self.book.job.name] = str(error)
                self._note(None)
                if isinstance(error, NoResultError) or not is_device(self.backend):
                    raise
                if failures == MOST_TRIES:
                    raise MonitorError(f"{failures} jobs in a row failed, so no more are submitted; {error}") from None
                _log.warning("%s; submitting it again", error)

    def _note(self, job: JobNote | None) -> None:
        if self.book is not None:
            self.book.note(job)

    def _primitive(self, seed: int, pubs: list[Any]) -> Any:
        """A new Sampler primitive for each job, since a seeded one gives the same shots every time that it is run."""
        backend = self.backend
        if isinstance(backend, AerSimulator):
            return AerSampler.from_backend(backend, seed=seed, options={"run_options": _aer_threads(backend, pubs)})
        if not is_ibm(backend):
            return BackendSamplerV2(backend=backend, options={"seed_simulator": None if is_device(backend) else seed})
        with needs_extra():
            from qiskit_ibm_runtime import SamplerV2
        return SamplerV2(mode=backend, options=self.options.for_runtime() | {"simulator": {"seed_simulator": seed}})


def _aer_threads(backend: Any, pubs: list[Any]) -> dict[str, int]:
    """How Aer is to share a job among the cores, unless the backend's own options say. The shots stay the same.

    By default Aer takes the schedules in turn, and wakes all of the machine's threads for each. On a busy machine,
    with a few shots of a small state, their spinning then takes five times as long as the simulation.
    """
    options = {"max_parallel_threads": available_cores()}
    is_small = all(circuit.num_qubits < backend.options.statevector_parallel_threshold for circuit, _, _ in pubs)
    if is_small and all(values is not None and len(values) >= shots for _, values, shots in pubs):
        options["max_parallel_experiments"] = available_cores()
    return {name: count for name, count in options.items() if getattr(backend.options, name) is None}


def decode_pubs(results: Any, manifests: Sequence[Manifest]) -> GroupBatch:
    """With no manifests, each pub must carry its own."""
    if not manifests:
        return decode_result(results)
    if len(results) != len(manifests):
        raise InvalidInputError(f"the result has {len(results)} pubs, and the job had {len(manifests)}")
    return joined_circuits((used, decode_result(each, used)) for each, used in zip(results, manifests, strict=True))


def job_seed(rng: np.random.Generator) -> int:
    """Aer gives shot k the seed plus k, so near seeds would share most of their shots."""
    return int(rng.integers(2**62))
