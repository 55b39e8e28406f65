import base64
import io
import json
import subprocess
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Executor, SamplerV2
from qiskit_ibm_runtime.quantum_program import QuantumProgram

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest
from sampler_adapters.qiskit.results import decode_result, inspect_result
from sampler_adapters.qiskit.saved import load_result, read_result
from tests.attach.samples import manifest, result, save


def circuit(steps=3):
    """Accepts +1 at the first step and -1 at the second. Its registers are not in the manifest's order."""
    hit, sign = ClassicalRegister(steps, "hit"), ClassicalRegister(steps, "sign")
    built = QuantumCircuit(QuantumRegister(2), sign, ClassicalRegister(2, "other"), hit)
    built.metadata = manifest(steps).metadata
    built.x(1)
    for step in range(steps):
        built.measure([int(step < 2), int(step == 0)], [hit[step], sign[step]])
    return built


def execute(built):
    program = QuantumProgram(shots=2, passthrough_data=built.metadata)
    program.append_circuit_item(built)
    return Executor(AerSimulator()).run(program).result()


RUNNERS = {
    "aer sampler": lambda built: AerSampler().run([built], shots=2).result(),
    "pub": lambda built: AerSampler().run([built], shots=2).result()[0],
    "runtime sampler": lambda built: PrimitiveResult(list(SamplerV2(AerSimulator()).run([built], shots=2).result())),
    "executor": execute,
    "memory": lambda built: AerSimulator().run(built, shots=2, memory=True).result(),
    "counts without memory": lambda built: AerSimulator().run(built, shots=2).result(),
}


@pytest.mark.parametrize("steps", [3, 127])
@pytest.mark.parametrize("kind", RUNNERS)
def test_time_runs_forward_in_every_kind_of_result_live_and_saved(tmp_path, kind, steps):
    live = RUNNERS[kind](circuit(steps))
    batch = decode_result(live)
    assert (batch.omega.tolist(), batch.step.tolist()) == ([1, -1] * 2, [1, 2] * 2)
    path = save(tmp_path / "r.json", [dict(item) for item in live] if kind == "executor" else live)
    saved = read_result(path, manifest(steps))
    assert repr(saved.groups) == repr(batch)
    assert saved.digest == inspect_result(live, "job").digest


def test_bare_counts_know_their_registers():
    counts = AerSimulator().run(circuit(), shots=1).result().get_counts()
    assert decode_result(counts, manifest(3)).omega.tolist() == [1, -1]


@pytest.mark.parametrize("kind", ["sampler", "backend"])
def test_a_sweep_pairs_each_set_of_parameters_with_its_schedule(kind):
    flips = Manifest.parse(
        {"version": 1, "protocol": "one_ancilla", "steps": 1, "registers": {"c": 1}, "settings": {"center": 0}}
        | {"after": {"name": "c"}, "schedules": [{"frequency": [n], "before": [0]} for n in (1, 2, 3, 4)]}
    )
    angle, angles = Parameter("angle"), np.pi * np.array([0, 1, 0, 1])
    built = QuantumCircuit(1, 1, metadata=flips.metadata)
    built.rx(angle, 0)
    built.measure(0, 0)
    if kind == "sampler":
        job = AerSampler().run([(built, angles.reshape(2, 2, 1))], shots=2)
    else:
        job = AerSimulator().run(built, parameter_binds=[{angle: angles}], shots=2)
    batch = decode_result(job.result())
    assert (batch.omega.tolist(), batch.size.tolist()) == ([-2, -2, -4, -4], [0, 2, 0, 2])


def test_padding_bits_are_ignored():
    bits = BitArray(np.array([[0b11111001]], np.uint8), 3)
    assert decode_result(SamplerPubResult(DataBin(hit=bits, sign=bits)), manifest(3)).step.tolist() == [1]


def test_an_executors_measurement_twirls_are_undone():
    item = {"hit": np.ones((1, 1, 2), bool), "sign": np.ones((1, 1, 2), bool), "measurement_flips.hit": [[[1, 0]]]}
    assert decode_result(item, manifest(2)).step.tolist() == [2]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (PrimitiveResult([]), "empty"),
        (PrimitiveResult([SamplerPubResult(DataBin())]), "empty"),
        (SamplerPubResult(DataBin(hit=np.ones((2, 8), complex), sign=np.ones((2, 8), complex))), "IQ"),
        ({"results": [{"data": {"memory": [[[0.1, 0.2]]]}}]}, "IQ"),
        ({"hit_iq": np.ones((2, 8), complex)}, "IQ"),
        ({"results": [{"success": False, "status": "no memory"}]}, "failed"),
        ({"__type__": "BitArray", "__value__": {}}, "damaged"),
        ({"__type__": "settings", "__module__": "no_such_module", "__value__": {}}, "not a result"),
        (None, "not a result"),
        (result(0, beta=1, sigma_e=1), "differ in settings"),
    ],
)
def test_a_file_without_usable_bits_is_refused_by_name(tmp_path, value, cause):
    with pytest.raises(InvalidInputError, match=rf"r\.json.*{cause}"):
        read_result(save(tmp_path / "r.json", value), manifest())


@pytest.mark.parametrize(
    ("descr", "shape", "cause"), [("|u1", (2**31,), "past the limit"), ("|u1", (8,), "size"), ("|O", (1,), "pickled")]
)
def test_an_inflating_or_pickled_array_is_refused_unopened(tmp_path, descr, shape, cause):
    head = io.BytesIO()
    np.lib.format.write_array_header_1_0(head, {"descr": descr, "fortran_order": False, "shape": shape})
    deflate = zlib.compressobj(1)
    data = b"".join(map(deflate.compress, [head.getvalue(), *[bytes(2**20)] * 130])) + deflate.flush()
    path = save(tmp_path / "r.json", {"__type__": "ndarray", "__value__": base64.b64encode(data).decode()})
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInputError, match=cause):
            load_result(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_saved_results_are_attached_without_qiskit(tmp_path):
    script = "import sys; sys.modules['qiskit'] = None; from sampler_adapters.cli.app import main; main()"
    arguments = [sys.executable, "-c", script, "attach", save(tmp_path / "r.json", result(0)), "--json"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert (done.returncode, json.loads(done.stdout)["results"]) == (3, 1)


def test_real_ibm_files_give_the_expected_ones_by_clbit(reference):
    for name, expected in json.loads((reference / "ibm/expected.json").read_text()).items():
        field = {"name": expected["register"]}
        ones = {"registers": {field["name"]: 10}, "accept": [{"field": field, "equals": 1}], "frequency": field}
        batch = read_result(reference / "ibm" / name, Manifest.parse(manifest(10).model_dump() | ones)).groups
        assert len(batch) == expected["shots"]
        assert np.bincount(batch.step)[1:].tolist() == expected["ones_per_clbit_from_clbit_0"]
