"""A group's observables on every path: the wire, the stores, files and the spool, and beside the release."""

import asyncio
import json
import socket
from contextlib import suppress

import numpy as np
import pandas
import pytest

from monitor_service import (
    AsyncMonitorClient,
    ContradictionError,
    EmbeddedMonitor,
    GroupBatch,
    InvalidInputError,
    MonitorClient,
    RunConfig,
    UnavailableError,
    UnsupportedError,
    check_record,
    export_run,
    push_record,
    read_config,
    read_record,
    write_config,
)
from monitor_service.rule.work import finish
from monitor_service.store.contract import Entry, StoredRun
from monitor_service.store.entries import decode, encode, planning
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import batch_to_wire
from testbed.streams import (
    ENSEMBLE,
    OBSERVED,
    TWO_STARTS,
    columns,
    observed_shots,
    offline,
    same_groups,
    shots,
    stored,
    two_start_shots,
)
from tests.views.states import send

RECORD = observed_shots(40)
TABLE = "omega,step,group,depth,{}\n0.5,1,0,4,{}\n0.1,2,0,4,{}\n,,1,4,{}\n"


@pytest.mark.parametrize("name", ["record.csv", "record.parquet"])
def test_an_export_is_read_checked_and_pushed_back_whole(client, tmp_path, name):
    send(client, "run", OBSERVED, RECORD, batch_events=50)
    export_run(client, "run", tmp_path / name)
    assert same_groups(read_record(tmp_path / name), RECORD)
    assert check_record(tmp_path / name, OBSERVED) == client.get_run("run").status
    for _ in range(2):
        push_record(client, tmp_path / name, "copy", OBSERVED)
    assert same_groups(stored(client, "copy"), RECORD)


def test_every_kind_of_table_keeps_a_name_as_it_is_written(tmp_path):
    table = {"omega": [0.5, 0.1], "step": [1, 2], "group": [0, 1], "depth": [4, 4]}
    frame = pandas.DataFrame(table | {"Observable:Z_0 (a.b)": [1.0, -1.0], "mag": [0.25, 0.5]})
    frame.to_csv(tmp_path / "r.csv", sep=";", decimal=",", index=False)
    frame.to_json(tmp_path / "r.jsonl", orient="records", lines=True)
    frame.to_excel(tmp_path / "r.xlsx", index=False)
    frame.to_parquet(tmp_path / "r.parquet")
    np.savez(tmp_path / "r.npz", **frame)
    for source in (frame, *tmp_path.glob("r.*")):
        found = read_record(source, columns="observable:M=mag")
        assert columns(found)[6:] == [["M", [0.25, 0.5]], ["Z_0 (a.b)", [1.0, -1.0]]], source


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("observable:m", 1, 1, ""), "line 4: observable:m is empty"),
        (("observable:m", 1, 2, 1), "line 3: observable:m changes within a group"),
        (("observable:m", 1, 1, "inf"), "line 4: the observable 'm'"),
        (("observable:energy", 1, 1, 1), "built-in reading"),
        (("observable:", 1, 1, 1), "a name is printable text"),
    ],
)
def test_a_bad_file_stores_nothing(client, tmp_path, cells, message):
    (tmp_path / "r.csv").write_text(TABLE.format(*cells))
    with pytest.raises(InvalidInputError, match=message):
        push_record(client, tmp_path / "r.csv", "run", ENSEMBLE)
    assert not list(client.list_runs())


def push(client, first_index, groups):
    request = pb.PushEventsRequest(name="run", source="a", first_index=first_index, groups=groups)
    return client._connection.call("PushEvents", request)


def test_a_resend_counts_once_and_must_have_the_same_observables(client):
    send(client, "run", OBSERVED, RECORD[:60], source="a", batch_events=50)
    changed = RECORD.observables | {"m": RECORD.observables["m"] + (np.arange(80) == 7)}
    for observables, message in ((changed, "observable:m at index 7"), ({}, "at index 0 is none")):
        with pytest.raises(ContradictionError, match=message):
            push(client, 0, batch_to_wire(RECORD.replace(observables=observables))["groups"])
    push(client, 0, batch_to_wire(RECORD)["groups"])
    assert same_groups(stored(client, "run"), RECORD)


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ([], "lack the observable 'm'"),
        ([("m", []), ("n", [1])], "ragged"),
        ([("m", [1]), ("m", [1])], "a name twice"),
        ([("m", [np.nan])], "the observable 'm'"),
        ([("m", [1]), ("n", [1])], "have the observable 'n'"),
        ([(f"m{k}", [1]) for k in range(65)], "the limit for a run is 64"),
        ([(name, [0] * 500_001) for name in "mn"], "observables has 1,000,002 values"),
    ],
)
def test_a_bad_message_stores_nothing(client, observables, message):
    send(client, "run", ENSEMBLE, GroupBatch(size=[0], depth=4, observables={"m": [1]}), source="a")
    listed = [{"name": name, "values": values} for name, values in observables]
    with pytest.raises(InvalidInputError, match=message):
        push(client, 1, pb.GroupBatch(size=[0], depth=[4], observables=listed))
    assert len(stored(client, "run")) == 1


def test_values_count_towards_a_page(client):
    send(
        client,
        "run",
        OBSERVED,
        GroupBatch(size=[0] * 9, depth=8, start="hot", observables=dict.fromkeys("mn", range(9))),
    )
    pages = client._pages("ListEvents", pb.ListEventsRequest(name="run", page_size=8))
    assert [list(page.groups.observables[0].values) for page in pages] == [[0, 1, 2, 3], [4, 5, 6, 7], [8]]


def test_merged_entries_keep_their_observables():
    entries = [Entry(k, "events", 20 * k, 20 * k + 20, 0.0, encode(RECORD[20 * k : 20 * k + 20])) for k in range(4)]
    ((merged, _),) = finish(planning(StoredRun("id", "run", "{}", "{}", 0.0), entries))
    assert same_groups(decode(merged.payload), RECORD)


def test_one_group_is_recorded_with_asyncio(monitor, client):
    async def record():
        async with AsyncMonitorClient(monitor.address) as other, await other.open_run("run", ENSEMBLE) as run:
            await run.record_group([0.5], step=[1], depth=4, observables={"m": 0.25})
            with pytest.raises(InvalidInputError, match="lack the observable 'm'"):
                await run.record_group([], depth=4)

    asyncio.run(record())
    assert columns(stored(client, "run"))[6:] == [["m", [0.25]]]


def record_offline(spool, name, batch):
    with socket.socket() as deaf, suppress(UnavailableError):
        deaf.bind(("127.0.0.1", 0))
        with MonitorClient(f"127.0.0.1:{deaf.getsockname()[1]}", patience=0.01, spool=spool) as away:
            away.open_run(name, TWO_STARTS, offline=True).record_batch(batch)


OLD_CLIENT = """
from monitor_service import *
with MonitorClient(sys.argv[1], spool=sys.argv[2]) as client:
    client.send_unsent()
    read_config(sys.argv[4])
    run = client.get_run("run", detail=True)
    print(run.status.groups, sum(map(len, client.read_events("run"))), str(run.status) != "")
    try:
        MonitorClient(sys.argv[1], spool=sys.argv[3]).send_unsent()
    except InvalidInputError as error:
        print(error)
"""


def test_the_release_reads_what_needs_no_observables_and_refuses_the_rest(latest_release, monitor, client, tmp_path):
    send(client, "run", OBSERVED, RECORD)
    send(client, "configured", TWO_STARTS, ())
    write_config(client.get_run("configured").config, tmp_path / "plain.json")
    write_config(OBSERVED, tmp_path / "observed.json")
    record_offline(tmp_path / "plain", "plain", two_start_shots(5))
    record_offline(tmp_path / "observed", "observed", RECORD)
    heard = latest_release.run(
        OLD_CLIENT, monitor.address, *(tmp_path / n for n in ("plain", "observed", "plain.json"))
    )
    assert heard.startswith("80 80 True\nthis release cannot read")
    with MonitorClient(monitor.address, spool=tmp_path / "observed") as later:
        later.send_unsent()
    assert same_groups(stored(client, "plain"), two_start_shots(5))
    assert same_groups(stored(client, "observed"), RECORD)
    assert json.loads((tmp_path / "observed.json").read_text())["version"] == 3
    assert read_config(tmp_path / "observed.json") == OBSERVED


def test_a_store_of_the_release_keeps_its_decisions_and_goes_on(latest_release, store_place, tmp_path):
    record = two_start_shots(40)
    with latest_release.server(store_place, tmp_path / "log") as old, MonitorClient(old.address) as client:
        send(client, "decided", ENSEMBLE, shots(2000))
        send(client, "unfinished", TWO_STARTS, record[:50], source="a")
        decided = client.get_run("decided").status
        assert decided.converged
        assert not client._has_observables()
        with pytest.raises(UnsupportedError, match="too old for energy_tolerance, observables"):
            client.open_run("declared", OBSERVED)
        with pytest.raises(UnsupportedError, match="too old for observables"):
            send(client, "undeclared", TWO_STARTS, RECORD)
        assert client.get_run("undeclared").status.groups == 0
    with EmbeddedMonitor(store=store_place) as monitor, MonitorClient(monitor.address) as client:
        assert client._has_observables()
        send(client, "unfinished", TWO_STARTS, record, source="a", from_start=True)
        assert client.get_run("unfinished").status == offline(TWO_STARTS, record).status
        send(client, "decided", ENSEMBLE, ())
        assert client.get_run("decided").status == decided
        send(client, "undeclared", TWO_STARTS, ())
        assert same_groups(stored(client, "undeclared"), RECORD)


LISTING = """
from monitor_service import *
from monitor_service.cli.app import app
print([(run.name, run.status.goal) for run in MonitorClient(sys.argv[1]).list_runs()])
app(["status", "one", "--detail", "--monitor", sys.argv[1]], standalone_mode=False)
"""


def test_the_release_lists_a_steady_run_with_one_start(latest_release, monitor, client):
    config = RunConfig(goal="steady")
    for _ in range(2):
        send(client, "one", config, shots(200))
    assert client.get_run("one").config == config
    heard = latest_release.run(LISTING, monitor.address)
    assert heard.startswith("[('one', 'steady')]")
    assert "400 shots" in heard
