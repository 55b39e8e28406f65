"""Energies after every step on every path: the batch, the wire, the stores, files and the spool."""

import h5py
import numpy as np
import pandas
import pytest

from monitor_service import (
    ContradictionError,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    UnsupportedError,
    check_record,
    export_run,
    push_record,
    read_record,
)
from monitor_service.model.batches import in_parts, load
from monitor_service.rule.work import finish
from monitor_service.store.contract import Entry, StoredRun
from monitor_service.store.entries import decode, encode, planning
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_to_wire
from testbed.streams import ENSEMBLE, OBSERVED, TWO_STARTS, observed_shots, same_groups, stored, two_start_shots
from tests.server.test_observables import push, record_offline
from tests.views.states import send

ENERGIES = np.random.default_rng(1).normal(size=(80, 8))
RECORD = observed_shots(40).replace(energy_by_step=ENERGIES)
ROWS = [[1.5, 2.5], [3.5], [4.5, 5.5, 6.5]]
SHAPE = {"omega": [0.5, 0.25, -0.75], "step": [2, 2, 1], "size": [2, 0, 1], "depth": [2, 1, 3]}
SMALL = GroupBatch(**SHAPE, energy_by_step=ROWS)
TABLE = """group,depth,step,omega,energy_by_step
0,2,1,,1.5
0,2,2,0.5,2.5
0,2,2,0.25,2.5
1,1,1,,3.5
2,3,3,,6.5
2,3,1,-0.75,4.5
2,3,2,,5.5
"""


def test_rows_follow_their_groups():
    assert same_groups(SMALL, GroupBatch(**SHAPE, energy_by_step=np.concatenate(ROWS)))
    assert SMALL.energy.tolist() == [2.5, 3.5, 6.5]
    assert SMALL[1:].energy_by_step.tolist() == [3.5, 4.5, 5.5, 6.5]
    assert SMALL.where(SMALL.depth > 1).energy_by_step.tolist() == [1.5, 2.5, 4.5, 5.5, 6.5]
    assert same_groups(GroupBatch.join([SMALL[:1], SMALL[:0], SMALL[1:]]), SMALL)
    assert SMALL.replace(energy_by_step=range(6)).energy.tolist() == [1, 2, 5]
    assert SMALL.replace(energy=[0, np.nan, 0]).replace(energy_by_step=range(6)).energy.tolist() == [0, 3.5, 0]
    assert load(SMALL) == 3 + 3 + 6
    assert [len(part) for _, part in in_parts(SMALL, 3)] == [2, 1]
    assert not SMALL.energy_by_step.flags.writeable
    with pytest.raises(InvalidInputError, match="some groups lack energy_by_step"):
        GroupBatch.join([SMALL, GroupBatch(**SHAPE)])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"energy_by_step": [1, 2]}, "has 2 values, and the depths add up to 6"),
        ({"energy_by_step": ROWS[:2]}, "2 rows for 3 groups"),
        ({"energy_by_step": np.ones((3, 2))}, "of group 11 has 2 values, and its depth is 1"),
        ({"energy_by_step": [[1, 2], [3], [4, np.nan, 6]]}, "of group 12 is nan after step 2"),
        ({"energy_by_step": np.ma.masked_equal(range(6), 3)}, "masked"),
        ({"energy_by_step": [1, [2, 3]]}, "one column of numbers"),
        ({"energy_by_step": "energy"}, "real numbers"),
        ({"energy_by_step": ROWS, "depth": [2, 1, 2**40]}, "of group 12 would have .* a message holds 1,000,000"),
    ],
)
def test_bad_rows_are_refused(given, message):
    with pytest.raises(InvalidInputError, match=message):
        GroupBatch(**SHAPE | given, first_index=10)


@pytest.mark.parametrize("name", ["record.csv", "record.parquet"])
def test_an_export_is_read_checked_and_pushed_back_whole(client, tmp_path, name):
    send(client, "run", OBSERVED, RECORD, batch_events=200)
    export_run(client, "run", tmp_path / name)
    assert same_groups(read_record(tmp_path / name), RECORD)
    assert check_record(tmp_path / name, OBSERVED) == client.get_run("run").status
    for _ in range(2):
        push_record(client, tmp_path / name, "copy", OBSERVED)
    assert same_groups(stored(client, "copy"), RECORD)


def as_arrays(**changes):
    events = {"omega": [0.5, 0.25, np.nan, -0.75], "step": [2, 2, np.nan, 1], "group": [0, 0, 1, 2]}
    padded = [row + [np.nan] * (3 - len(row)) for row in ROWS]
    return events | {"depth": [2, 2, 1, 3], "energy_by_step": padded} | changes


def test_every_kind_of_file_can_hold_them(tmp_path):
    (tmp_path / "r.csv").write_text(TABLE)
    frame = pandas.read_csv(tmp_path / "r.csv")
    frame.to_csv(tmp_path / "r.german", sep=";", decimal=",", index=False)
    frame.to_json(tmp_path / "r.jsonl", orient="records", lines=True)
    frame.to_excel(tmp_path / "r.xlsx", index=False)
    np.savez(tmp_path / "r.npz", **frame)
    np.savez(tmp_path / "r.matrix.npz", **as_arrays())
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file.update(as_arrays())
    for source in (frame, *tmp_path.glob("r.*")):
        assert same_groups(read_record(source), SMALL), source


def test_a_group_may_span_chunks_and_begin_a_file_with_no_event(tmp_path):
    energies = np.random.default_rng(0).normal(size=70_000)
    frame = pandas.DataFrame({"omega": np.nan, "step": np.arange(70_000) % 35_000 + 1, "energy_by_step": energies})
    frame = frame.assign(group=np.arange(70_000) // 35_000, depth=35_000)
    assert (read_record(frame).energy_by_step == energies).all()
    frame[:400].assign(depth=400).to_csv(tmp_path / "r.csv", sep=";", decimal=",", index=False)
    assert (read_record(tmp_path / "r.csv").energy_by_step == energies[:400]).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,3,2,,5.5\n", "", "line 6: this group has no energy_by_step for step 2 of 3"),
        ("0.25,2.5", "0.25,2.6", "line 4: energy_by_step differs"),
        ("0,2,1,,1.5", "0,2,0,,1.5", "line 2: energy_by_step needs a step from 1"),
        ("3.5", "", "line 5: omega and energy_by_step are both empty"),
        ("3.5", "inf", "line 5: energy_by_step is inf"),
        ("3.5", "[3.5]", "line 5: .* a row for each step"),
    ],
)
def test_a_bad_file_stores_nothing(client, tmp_path, old, new, message):
    (tmp_path / "r.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(InvalidInputError, match=message):
        push_record(client, tmp_path / "r.csv", "run", ENSEMBLE)
    assert not list(client.list_runs())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy_by_step": np.ones((2, 3))}, "depth is 2, and its row of energy_by_step has 3 values"),
        ({"energy_by_step": np.ones((2, 3)), "depth": [3] * 4}, "2 rows, and there are more groups"),
        ({"energy_by_step": np.ones((4, 3)), "depth": [3] * 4}, "4 rows, and there are 3 groups"),
        ({"energy_by_step": np.ones(6)}, "a row for each group"),
        ({"group": [1, 1, 0, 2]}, "unclear which row"),
    ],
)
def test_a_matrix_must_match_the_groups(tmp_path, changes, message):
    np.savez(tmp_path / "r.npz", **as_arrays(**changes))
    with pytest.raises(InvalidInputError, match=message):
        read_record(tmp_path / "r.npz")


def test_a_resend_must_have_the_same_energies_and_every_group_must_have_some(client):
    send(client, "run", OBSERVED, RECORD[:60], source="a", batch_events=200)
    changed = ENERGIES + (np.arange(640) == 7 * 8 + 2).reshape(80, 8)
    for rows, message in ((changed, "energy_by_step at index 7"), (None, "energy_by_step at index 0 is none")):
        with pytest.raises(ContradictionError, match=message):
            push(client, 0, batch_to_wire(RECORD.replace(energy_by_step=rows))["groups"])
    with pytest.raises(InvalidInputError, match="from 60 on lack energy_by_step"):
        push(client, 60, batch_to_wire(RECORD[60:].replace(energy_by_step=None))["groups"])
    push(client, 0, batch_to_wire(RECORD)["groups"])
    assert same_groups(stored(client, "run"), RECORD)


def test_single_groups_are_recorded_and_their_energies_count_towards_a_page(client):
    with client.open_run("run", ENSEMBLE) as run:
        for first in range(5):
            run.record_group([], depth=4, energy_by_step=first + np.arange(4))
    pages = client._pages("ListEvents", pb.ListEventsRequest(name="run", page_size=8))
    assert [list(page.groups.energy) for page in pages] == [[3, 4], [5, 6], [7]]


def test_merged_entries_keep_them():
    entries = [Entry(k, "events", 20 * k, 20 * k + 20, 0.0, encode(RECORD[20 * k : 20 * k + 20])) for k in range(4)]
    ((merged, _),) = finish(planning(StoredRun("id", "run", "{}", "{}", 0.0), entries))
    assert same_groups(decode(merged.payload), RECORD)


OLD_CLIENT = """
from monitor_service import *
try:
    MonitorClient(sys.argv[1], spool=sys.argv[2]).send_unsent()
except InvalidInputError as error:
    print(error)
"""


def test_the_release_never_drops_them_in_silence(latest_release, monitor, client, tmp_path):
    record = two_start_shots(5).replace(energy_by_step=ENERGIES[:10])
    record_offline(tmp_path / "spool", "run", record)
    assert latest_release.run(OLD_CLIENT, monitor.address, tmp_path / "spool").startswith("this release cannot read")
    with MonitorClient(monitor.address, spool=tmp_path / "spool") as later:
        later.send_unsent()
    assert same_groups(stored(client, "run"), record)
    with latest_release.server(tmp_path / "old", tmp_path / "log") as old, MonitorClient(old.address) as other:
        with pytest.raises(UnsupportedError, match="too old for energy_by_step"):
            send(other, "run", TWO_STARTS, record)
        with pytest.raises(UnsupportedError, match="too old for relaxation_precision, observable_precision"):
            other.open_run("precise", TWO_STARTS.replace(relaxation_precision=0.1, observable_precision="energy=0.1"))
