"""Results that list each register's shots apart, beside the same shots as Qiskit's own `BitArray`s."""

import gzip
import json

import numpy as np
import pytest
from qiskit.primitives import BitArray

from monitor_service import InvalidInputError
from sampler_adapters.qiskit import saved
from sampler_adapters.qiskit.results import inspect_result
from sampler_adapters.qiskit.saved import read_result
from tests.attach.test_vendors import MANIFEST

RNG = np.random.default_rng(0)
BITS = {name: BitArray.from_bool_array(RNG.random((200, width)) < 0.4) for name, width in MANIFEST.registers.items()}
STRINGS = {name: bits.get_bitstrings() for name, bits in BITS.items()}


def rest(shape=(-1,), **changes):
    """As IBM documents its REST interface's answer. The service itself was never asked."""
    data = {
        name: {"samples": np.reshape([hex(int(s, 2)) for s in strings], shape).tolist(), "num_bits": len(strings[0])}
        for name, strings in STRINGS.items()
    }
    data["omega"] |= changes
    return {
        "results": [{"data": data, "metadata": {"circuit_metadata": MANIFEST.metadata}}],
        "metadata": {"version": 2},
    }


@pytest.mark.parametrize(("document", "manifest"), [(STRINGS, MANIFEST), (rest(), None), (rest((1, 200)), None)])
def test_they_are_the_same_job_as_its_bit_arrays(tmp_path, document, manifest):
    (tmp_path / "job.json.gz").write_bytes(gzip.compress(json.dumps(document).encode()))
    found, expected = read_result(tmp_path / "job.json.gz", manifest), inspect_result(BITS, "", MANIFEST)
    assert (found.digest, found.groups.omega.tolist()) == (expected.digest, expected.groups.omega.tolist())


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (rest(num_bits=6), "omega has 6 bits, and the manifest says 4"),
        (rest(samples=["0x1f"] * 200), "omega: the shot '0x1f' has 5 bits"),
        (rest(samples=[["0x1"], ["0x1", "0x2"]]), "as many shots in every list"),
        (STRINGS | {"omega": STRINGS["omega"][1:]}, "shots"),
        (STRINGS | {"omega": [shot[1:] for shot in STRINGS["omega"]]}, "no shot is as wide"),
        ({name: bits.get_counts() for name, bits in BITS.items()}, "counts of its own"),
    ],
)
def test_what_does_not_fit_is_refused(document, message):
    with pytest.raises(InvalidInputError, match=message):
        inspect_result(document, "job", MANIFEST)


def test_the_limit_counts_what_a_file_inflates_to(tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "MAX_FILE_BYTES", 2**20)
    (tmp_path / "job").write_bytes(gzip.compress(b" " * 2**21 + json.dumps(STRINGS).encode()))
    with pytest.raises(InvalidInputError, match="the limit is 1 MiB"):
        read_result(tmp_path / "job", MANIFEST)
