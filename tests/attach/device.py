"""A stand-in service with a device, under Runtime's real backend, Sampler, encoder, jobs and decoders."""

import json

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from tests.attach.samples import Cloud


class DeviceCloud(Cloud):
    """Runs each job on Aer, without noise, when its status is first asked for.

    Attributes:
        requests: What was submitted, by job id.
        on_submit, on_poll: Are given a job's id once the service has it, and whenever a queued job is asked after.
        is_paused: Whether jobs stay in the queue.
        keeps_metadata: Whether results have their circuits' metadata.
    """

    channel, is_local = "ibm_quantum_platform", False
    _run = QiskitRuntimeService._run

    def __init__(self, fake=None):
        super().__init__()
        self._fake = fake or FakeManilaV2()
        configuration = self._fake.configuration()
        self.device = IBMBackend(configuration, self, self)
        self.device.name, self.device._properties = "ibm_standin", self._fake.properties()
        self._api_clients = {None: self}
        self.requests, self.is_paused, self.keeps_metadata = {}, False, True
        self.before_submit = lambda: None
        self.on_submit = self.on_poll = lambda name: None

    def backend(self, name):
        return self.device

    def _check_instance_usage(self):
        pass

    def backend_status(self, name):
        status = {"backend_name": name, "backend_version": "1", "pending_jobs": 0}
        return status | {"operational": True, "status_msg": "active"}

    def program_run(self, **request):
        self.before_submit()
        name = self.accept(request)
        self.on_submit(name)
        return {"id": name, "backend": None}

    def accept(self, request):
        name = self.add(len(self.held), "Queued", program=request["program_id"], data="")
        self.held[name].tags, self.requests[name] = request["job_tags"], request
        return name

    def job_get(self, job_id, **options):
        if job_id in self.held and self.held[job_id].status == "Queued":
            self.on_poll(job_id)
        if job_id in self.held and self.held[job_id].status == "Queued" and not self.is_paused:
            self.finish(job_id)
        return super().job_get(job_id, **options)

    def program(self, name):
        params = self.requests[name]["params"]
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[params["schema_version"]]
        return converter.decoder(converter.model.model_validate(params))[0]

    def shots(self, name):
        program = self.program(name)
        return sum(program.shots * item.size() for item in program.items)

    def schedules(self, name):
        return {row.tobytes() for item in self.program(name).items for row in np.atleast_2d(item.circuit_arguments)}

    def finish(self, name):
        program, passed = self.program(name), self.requests[name]["params"]["quantum_program"]["passthrough_data"]
        pubs = [(item.circuit, item.circuit_arguments if item.circuit.parameters else None) for item in program.items]
        options = {"backend_options": {"max_parallel_threads": 1}}
        results = AerSampler(seed=int(name[3:]) << 32, options=options).run(pubs, shots=program.shots).result()
        data = [{"results": {key: _tensor(bits) for key, bits in pub.data.items()}, "metadata": {}} for pub in results]
        if not self.keeps_metadata:
            passed = {"post_processor": passed["post_processor"] | {"circuits_metadata": [{}] * len(pubs)}}
        answer = {"schema_version": "v2.0", "data": data, "metadata": {"chunk_timing": []}, "passthrough_data": passed}
        self.held[name].status, self.held[name].data = "Completed", json.dumps(answer | {"semantic_role": "sampler_v2"})

    def fail(self, name, reason="a fault", code=1500):
        self.held[name].status, self.held[name].reason = "Failed", {"reason": reason, "reason_code": code}

    @property
    def completed(self):
        return [name for name, job in self.held.items() if job.status == "Completed"]


def _tensor(bits):
    return CompressedTensorModel.from_numpy(bits.to_bool_array(order="little")).model_dump()
