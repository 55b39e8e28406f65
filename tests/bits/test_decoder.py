import json

import numpy as np
import pytest

from monitor_service import InvalidInputError
from sampler_adapters.bits import Manifest, decode_bits, flip_events
from sampler_adapters.bits.strings import bits_from_counts, bits_from_memory

WEAK = {
    "version": 1,
    "protocol": "weak_measurement",
    "steps": 2,
    "registers": {"c": 8},
    "settings": {"beta": 1, "sigma_e": 1},
    "accept": [{"field": {"name": "c", "stride": 4}, "equals": 1}],
    "frequency": {"name": "c", "offset": 1, "width": 2, "stride": 4},
    "label": {"name": "c", "offset": 3, "stride": 4},
    "grid": [-2, -1, 0, 1],
}
FLIPS = {
    "version": 1,
    "protocol": "one_ancilla",
    "steps": 2,
    "registers": {"c": 2},
    "settings": {"beta": 1, "envelope_width": 2},
    "after": {"name": "c"},
    "schedules": [{"frequency": [0.5, -2], "before": [1, 0]}, {"frequency": [3, 4], "before": [0, 0]}],
}


def test_interleaved_fields_give_accepted_steps_only():
    batch = decode_bits([[1, 1, 0, 1, 1, 0, 1, 0], [0] * 8, [0, 1, 1, 1, 1, 1, 1, 1]], Manifest.parse(WEAK))
    shots = [
        (shot.omega.tolist(), shot.label.tolist() if len(shot.omega) else [], shot.step.tolist())
        for shot in (batch[at : at + 1] for at in range(3))
    ]
    assert sorted(shots) == [([], [], []), ([-1, 0], [1, 0], [1, 2]), ([1], [1], [2])]


def test_the_shots_of_a_schedule_are_one_group_of_signed_flips():
    batch = decode_bits([[[0, 1], [1, 0]], [[0, 0], [0, 1]]], Manifest.parse(FLIPS))
    assert (batch.omega.tolist(), batch.size.tolist(), batch.shots.tolist()) == ([0.5, 2, -4], [2, 1], [2, 2])


def test_a_chain_counts_its_steps_on():
    batch = flip_events([1, 2], None, [0, 1], [0, 0], steps_before=10)
    assert (batch.omega.tolist(), batch.step.tolist(), batch.steps_done) == ([2], [12], 12)


@pytest.mark.parametrize(
    ("bits", "cause"),
    [([[0] * 7], "8 bits"), ([[2] * 8], "0 and 1"), ([[0] * 8, [0]], "ragged"), ({"d": [[0]]}, "no register 'c'")],
)
def test_bits_that_do_not_fit_are_refused(bits, cause):
    with pytest.raises(InvalidInputError, match=cause):
        decode_bits(bits, Manifest.parse(WEAK))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 4}, "version 4"),
        ({"steps": 3}, "steps need"),
        ({"grid": [0, 1]}, "grid has 2"),
        ({"settings": {"beta": 1}}, "target"),
        ({"settings": {"center": 0, "self": 1}}, "self"),
        ({"gird": []}, "gird"),
    ],
)
def test_a_bad_manifest_names_its_file_and_fault(tmp_path, change, cause):
    (tmp_path / "m.json").write_text(json.dumps(WEAK | change))
    with pytest.raises(InvalidInputError, match=rf"m\.json.*{cause}"):
        Manifest.read(tmp_path / "m.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("document", [WEAK, FLIPS])
def test_a_manifest_survives_a_file_and_metadata(tmp_path, document, encoding):
    manifest, path = Manifest.parse(document), tmp_path / "m.json"
    manifest.write(path)
    path.write_text(path.read_text(), encoding=encoding)
    assert Manifest.read(path) == manifest == Manifest.parse(manifest.metadata["gibbs_monitor"])


@pytest.mark.parametrize("shot", ["01 001", "01001", "1001", "1 1", "0x9", "0x1 0x1", "0b1001", 9])
def test_hex_spaces_and_dropped_zeros_spell_the_same_shot(shot):
    assert bits_from_memory([shot], [3, 2]).tolist() == [[1, 0, 0, 1, 0]]


@pytest.mark.parametrize("shot", ["001 01", "000000", "0x20", "1f", "", "1 1 1", "1_0", -1, [0.1, 0.2]])
def test_a_shot_that_does_not_fit_is_refused(shot):
    with pytest.raises(InvalidInputError):
        bits_from_memory([shot], [3, 2])


def test_counts_are_shuffled_alike_however_they_are_written():
    bits = bits_from_counts({"0": 1000, "1": 1000}, [1])
    assert np.array_equal(bits, bits_from_counts({"0x1": 1000, "0x0": 1000}, [1]))
    assert bits.sum() == 1000
    assert 200 < bits[:500].sum() < 300


@pytest.mark.parametrize(
    ("count", "cause"), [(0.5, "number of shots"), (-1, "number of"), (10**15, "limits"), (0, "no")]
)
def test_counts_must_be_a_bearable_number_of_shots(count, cause):
    with pytest.raises(InvalidInputError, match=cause):
        bits_from_counts({"1": count}, [1])


def test_sorting_a_manifests_keys_keeps_the_order_of_its_registers():
    manifest = Manifest.parse(WEAK | {"registers": {"z": 1, "c": 8}})
    assert list(Manifest.parse(json.dumps(manifest.metadata["gibbs_monitor"], sort_keys=True)).registers) == ["z", "c"]
