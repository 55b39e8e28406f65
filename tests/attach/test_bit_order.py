"""Where bit 0 stands in bare strings, and the notes on what a result holds beside its bits."""

import json
from collections import Counter

import cirq
import numpy as np
import pytest
from qiskit.primitives import BitArray

from monitor_service import InvalidInputError
from sampler_adapters import attach as attach_results
from sampler_adapters import save_result
from sampler_adapters.qiskit.results import decode_result, inspect_result
from sampler_adapters.qiskit.saved import read_result
from tests.attach.test_vendors import MANIFEST

BITS = np.random.default_rng(0).random((300, 6)) < [0.1, 0.1, 0.8, 0.2, 0.6, 0.3]
REGISTERS = {"accept": BITS[:, :2], "omega": BITS[:, 2:]}
STRINGS = ["".join(map(str, row)) for row in BITS.astype(int)]
ZERO_FIRST = {
    "memory": STRINGS,
    "counts": Counter(STRINGS),
    "by register": {"accept": [shot[:2] for shot in STRINGS], "omega": [shot[2:] for shot in STRINGS]},
    "Cirq's histogram": cirq.ResultDict(measurements={"m": BITS}).histogram(key="m"),
}
DIGEST = inspect_result(REGISTERS, "", MANIFEST).digest


@pytest.mark.parametrize("form", ZERO_FIRST)
def test_bit_zero_may_come_first_and_the_order_assumed_is_named(tmp_path, caplog, form):
    save_result(ZERO_FIRST[form], tmp_path / "job.json", MANIFEST, bit_order="zero-first")
    assert read_result(tmp_path / "job.json").digest == DIGEST
    assert inspect_result(ZERO_FIRST[form], "", MANIFEST, bit_order="zero-last").digest != DIGEST
    assert not caplog.text
    decode_result(ZERO_FIRST[form], MANIFEST)
    assert "assumed to be the last digit" in caplog.text


def test_registers_apart_come_in_the_manifests_order_when_bit_zero_is_first():
    shots = [f"{shot[:2]} {shot[2:]}" for shot in STRINGS]
    assert inspect_result(shots, "", MANIFEST, bit_order="zero-first").digest == DIGEST


def test_the_flag_reaches_files_and_each_order_has_its_own_run(tmp_path, attach):
    (tmp_path / "job.json").write_text(json.dumps(ZERO_FIRST["counts"]))
    MANIFEST.write(tmp_path / "job.manifest.json")
    assert attach(tmp_path)["events"] == BITS[:, -2:].sum()
    assert attach(tmp_path, "--bit-order", "zero-first")["events"] == BITS[:, :2].sum()


def test_a_result_that_states_its_order_keeps_it(caplog):
    arrays = {name: BitArray.from_bool_array(bits, order="little") for name, bits in REGISTERS.items()}
    assert inspect_result(arrays, "", MANIFEST, bit_order="zero-first").digest == DIGEST
    assert "--bit-order is not used" in caplog.text
    with pytest.raises(InvalidInputError, match="must be 'zero-first' or 'zero-last'"):
        decode_result(arrays, MANIFEST, bit_order="big")


def test_what_is_not_used_is_named_once(tmp_path, caplog, monitor):
    for name, half in (("a", slice(150)), ("b", slice(150, None))):
        registers = {key: shots[half] for key, shots in ZERO_FIRST["by register"].items()}
        (tmp_path / f"{name}.json").write_text(json.dumps(registers | {"leaked": ["0"] * 150}))
    (tmp_path / "c.npz").touch()
    MANIFEST.model_copy(update={"grid": (-4.0, -2.0, 0.0, 2.0)}).write(tmp_path / "a.manifest.json")
    attach_results(tmp_path, manifest=MANIFEST, monitor=monitor.address, progress=False)
    notes = ("'leaked'", "'c.npz'", "assumed to be the last digit", "decoded by a.manifest.json")
    assert [caplog.text.count(note) for note in notes] == [1, 1, 1, 1]


def test_flips_are_undone_whatever_form_the_bits_have():
    flipped = BitArray.from_bool_array(~REGISTERS["accept"], order="little")
    result = REGISTERS | {"accept": flipped, "measurement_flips.accept": np.ones((1, 2), bool)}
    assert inspect_result(result, "", MANIFEST).digest == DIGEST


def test_an_outcome_that_is_counted_twice_is_refused(tmp_path):
    (tmp_path / "job.json").write_text('{"000001": 5, "000000": 9, "000001": 7}')
    with pytest.raises(InvalidInputError, match="the key '000001' twice"):
        read_result(tmp_path / "job.json", MANIFEST)
