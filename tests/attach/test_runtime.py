"""Attach destroys nothing on IBM's side, and one bad job does not hold up the others."""

import json
import socket
from types import SimpleNamespace

import numpy as np
import pytest
from ibm_quantum_schemas.common import CompressedTensorModel, TensorModel
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.api.session import RetrySession

from monitor_service import InvalidInputError
from sampler_adapters.one_ancilla import OneAncilla
from sampler_adapters.physics import ising
from sampler_adapters.qiskit import backends, compiled, jobs
from sampler_adapters.qiskit.one_ancilla import OneAncillaCircuit
from sampler_adapters.qiskit.results import decode_result
from sampler_adapters.qiskit.saved import parse_result
from testbed.streams import columns
from tests.attach.samples import manifest


def executor_answer(seed, version="v2.0", *, sampler=True, twirled=False):
    """As the service sends it. Runtime's own schemas write the tensors."""
    rng, shape = np.random.default_rng(seed), (5, 10, 8) if twirled else (50, 8)
    arrays = {name: rng.random(shape) < 0.5 for name in ("hit", "sign")}
    if twirled:
        arrays |= {f"measurement_flips.{name}": rng.random((5, 1, 8)) < 0.5 for name in ("hit", "sign")}
    model = CompressedTensorModel if version == "v2.0" else TensorModel
    item = {"results": {name: model.from_numpy(bits).model_dump() for name, bits in arrays.items()}, "metadata": {}}
    notes = {"version": "v0.1", "twirling": twirled, "meas_type": "classified", "shots": 50, "options": {}}
    passed = (
        {"post_processor": notes | {"circuits_metadata": [manifest().metadata]}} if sampler else manifest().metadata
    )
    document = {"schema_version": version, "data": [item], "metadata": {"chunk_timing": []}, "passthrough_data": passed}
    return json.dumps(document | ({"semantic_role": "sampler_v2"} if sampler else {}))


@pytest.mark.parametrize("form", [{}, {"twirled": True}, {"sampler": False}, {"version": "v1.0"}])
def test_the_executors_format_is_read_as_runtime_reads_it(cloud, form):
    text = executor_answer(1, **form)
    theirs = cloud.job(cloud.add(1, program="executor", data=text)).result()
    assert not isinstance(theirs, str)
    assert columns(decode_result(parse_result(text, "job"))) == columns(decode_result(theirs))


def test_a_bad_job_of_any_kind_is_skipped_and_the_rest_are_taken(attach, cloud):
    bad = {
        cloud.add(1, program="executor", data='{"schema_version": "v9.9", "data": []}'): "schema",
        cloud.add(2, program="executor", data='{"schema_version": "v2.0", "data": [3]}'): "damaged",
        cloud.add(3, data=""): "is gone",
        cloud.add(4, data=RequestsApiError("not found", 404)): "is gone",
        cloud.add(5, data="<html>"): "not complete JSON",
        cloud.add(6, backend="mock_fez"): "dry run",
    }
    cloud.add(7, program="executor", data=executor_answer(7))
    cloud.add(8)
    report = attach("--tag", "gibbs")
    assert (report["shots"], report["skipped"].keys()) == (100, bad.keys())
    assert all(cause in report["skipped"][name] for name, cause in bad.items())


def test_a_private_result_is_saved_before_it_is_read_and_serves_a_restart(attach, cloud, tmp_path):
    job, kept = cloud.add(1, private=True), tmp_path / "kept"
    assert attach(job, "--keep", kept, "--run", "first")["shots"] == 50
    assert cloud.held[job].data == ""
    assert attach(job, "--keep", kept, "--run", "second")["shots"] == 50
    assert attach(kept, "--run", "third")["shots"] == 50


def test_a_private_result_that_cannot_be_decoded_is_kept_all_the_same(attach, cloud, tmp_path):
    job = cloud.add(1, private=True, data="not a result")
    with pytest.raises(InvalidInputError):
        attach(job, "--keep", tmp_path)
    assert (tmp_path / f"{job}.json").read_text() == "not a result"


def test_a_private_result_is_not_read_where_it_cannot_be_kept(attach, cloud, tmp_path):
    job = cloud.add(1, private=True)
    (tmp_path / "file").touch()
    with pytest.raises(InvalidInputError, match="--keep"):
        attach(job, "--keep", tmp_path / "file" / "kept")
    assert cloud.held[job].data != ""


def test_the_private_jobs_of_a_tag_are_left_alone_unless_asked_for(attach, cloud, tmp_path):
    done, waiting = cloud.add(1, private=True), cloud.add(2, "Queued", private=True)
    cloud.add(3)
    report = attach("--tag", "gibbs", "--keep", tmp_path, "--max-shots", 50, "--cancel-on-stop")
    assert (report["skipped"].keys(), cloud.cancels, cloud.held[done].data != "") == ({done, waiting}, [], True)
    del cloud.held[waiting]
    assert attach("--tag", "gibbs", "--keep", tmp_path, "--read-private")["shots"] == 100


def test_the_instance_reaches_the_account(attach, cloud):
    attach(cloud.add(1), "--instance", "lab")
    assert cloud.instance == "lab"


def test_a_server_that_never_answers_is_given_up_on(monkeypatch):
    monkeypatch.setattr(jobs, "READ_TIMEOUT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        session = RetrySession(f"http://127.0.0.1:{silent.getsockname()[1]}", retries_total=0)
        session.trust_env = False
        jobs.limit_reading(SimpleNamespace(_active_api_client=SimpleNamespace(_session=session)))
        with pytest.raises(RequestsApiError, match="timed out"):
            session.get("/jobs")


def test_a_job_is_cut_down_to_the_limits_and_a_circuit_beyond_them_is_refused(monkeypatch):
    circuit = OneAncillaCircuit(ising(1), OneAncilla(beta=1, envelope_width=0.5, cutoff=2), slices=2)
    sample = backends.backend_shots(circuit, backends.find_backend("fake_manila"))
    monkeypatch.setattr(compiled, "MAX_QUBIT_INSTRUCTIONS", 1000)
    assert 1 <= len(sample(500, 1, np.random.default_rng(0))) < 20
    with pytest.raises(InvalidInputError, match=r"control instructions on one qubit.*lower the depth"):
        sample(500, 30, np.random.default_rng(0))


def test_a_device_with_no_reset_is_named():
    circuit = OneAncillaCircuit(ising(1), OneAncilla(beta=1), slices=2)
    with pytest.raises(InvalidInputError, match="fake_miami has no reset"):
        backends.backend_shots(circuit, backends.find_backend("fake_miami"))(1, 1, np.random.default_rng(0))
