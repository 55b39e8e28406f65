"""Real Qiskit results with known bits, and a cloud that lives in this process."""

import json
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from sampler_adapters.bits import Manifest


def manifest(steps=8, **settings):
    return Manifest.parse(
        {
            "version": 1,
            "protocol": "weak_measurement",
            "steps": steps,
            "registers": {"hit": steps, "sign": steps},
            "settings": settings or {"center": 0},
            "accept": [{"field": {"name": "hit"}, "equals": 1}],
            "frequency": {"name": "sign"},
            "grid": [-1, 1],
        }
    )


def result_of(bits):
    """From a matrix with clbit 0 first, in the layout of `manifest`."""
    hit, sign = (BitArray.from_bool_array(part, order="little") for part in np.split(bits, 2, axis=1))
    metadata = {"circuit_metadata": manifest(bits.shape[1] // 2).metadata}
    return PrimitiveResult([SamplerPubResult(DataBin(hit=hit, sign=sign), metadata)])


def memory_of(bits):
    return ["".join(map(str, row[::-1])) for row in bits.astype(int).tolist()]


def result(seed, shots=50, steps=8, **settings):
    rng = np.random.default_rng(seed)
    data = DataBin(**{name: BitArray.from_bool_array(rng.random((shots, steps)) < 0.5) for name in ("hit", "sign")})
    return PrimitiveResult([SamplerPubResult(data, {"circuit_metadata": manifest(steps, **settings).metadata})])


def save(path, value):
    path.write_text(json.dumps(value, cls=RuntimeEncoder))
    return path


class Cloud:
    """Stands in for the HTTP client, under Runtime's own paging, job objects and result decoding."""

    _instance = None

    def __init__(self):
        self.held, self.faults, self.cancels = {}, [], []
        self.on_list = self.on_cancel = lambda: None
        self._active_api_client, self._api_clients = self, {}

    job, jobs = QiskitRuntimeService.job, QiskitRuntimeService.jobs

    def of(self, instance):
        self.instance = instance
        return self

    def add(self, number, status="Completed", *, tag="gibbs", session="s", program="sampler", data=None, **more):
        """`data` is a result, or Runtime's raw answer. `more` may set `private` and `backend`."""
        name = f"job{number:017}"
        data = result(number) if data is None else data
        self.held[name] = SimpleNamespace(
            status=status,
            tags=[tag],
            session=session,
            program=program,
            data=data,
            **{"private": False, "reason": {}, "backend": "ibm_fez"} | more,
        )
        return name

    def _decode_job(self, raw):
        job = self.held[raw["id"]]
        return RuntimeJobV2(
            backend=SimpleNamespace(name=job.backend),
            api_client=self,
            job_id=raw["id"],
            program_id=job.program,
            service=self,
            private=job.private,
            tags=job.tags,
        )

    def _fail(self):
        if self.faults and (fault := self.faults.pop(0)):
            raise fault

    def job_get(self, job_id, **_):
        self._fail()
        if job_id not in self.held:
            raise RequestsApiError("not found", 404)
        return {"id": job_id, "state": {"status": self.held[job_id].status, **self.held[job_id].reason}}

    def jobs_get(self, limit, skip, job_tags, session_id, descending, **_):
        self._fail()
        self.on_list()
        names = [
            name
            for name, job in self.held.items()
            if set(job_tags or ()) <= set(job.tags) and session_id in (None, job.session)
        ]
        page = names[:: -1 if descending else 1][skip : skip + min(limit, 20)]
        return {"jobs": [{"id": name} for name in page], "count": len(names)}

    def job_results(self, job_id):
        self._fail()
        job = self.held[job_id]
        data = job.data
        if isinstance(data, Exception):
            raise data
        if job.private:
            job.data = ""
        if job.status != "Completed":
            return ""
        return data if isinstance(data, str) else json.dumps(data, cls=RuntimeEncoder)

    def job_cancel(self, job_id):
        self.cancels.append(job_id)
        self.on_cancel()
        if self.held[job_id].status == "Queued":
            self.held[job_id].status = "Cancelled"
