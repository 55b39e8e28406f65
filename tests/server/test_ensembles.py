from concurrent.futures import ThreadPoolExecutor

import pytest

from monitor_service import GroupBatch, InvalidInputError, MonitorClient, UnavailableError
from monitor_service.v1 import monitor_pb2 as pb
from testbed.calls import open_run, refused, scrape
from testbed.streams import CONFIG, ENSEMBLE, columns, offline, shots, stored

RECORD = shots(1200)


def push(source, start, end, **changes):
    fields = dict(zip(("omega", "label", "step", "size", "depth"), columns(RECORD[start:end]), strict=False))
    return pb.PushEventsRequest(name="run", source=source, first_index=start, groups=fields | changes)


def test_several_samplers_with_racing_resends_count_each_group_once(client):
    records = {f"sampler-{seed}": shots(600, seed=seed) for seed in range(4)}

    def feed(source):
        with client.open_run("run", ENSEMBLE, source=source, from_start=True, batch_events=200) as run:
            run.record_batch(records[source])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(feed, [*records, *records]))
    held, status = stored(client, "run"), client.get_run("run").status
    assert sorted(held.omega) == sorted(GroupBatch.join(list(records.values())).omega)
    assert (status.groups, status.converged) == (2400, True)
    assert status == offline(ENSEMBLE, held).status
    assert list(client.read_checkpoints("run")) == list(offline(ENSEMBLE, held).checkpoints)


def test_each_source_has_its_own_indices(stub):
    open_run(stub, kind=pb.KIND_ENSEMBLE)
    spans = [("a", 0, 10), ("b", 0, 5), ("a", 10, 20), ("a", 5, 25)]
    assert [stub.PushEvents(push(*span)).status.groups for span in spans] == [10, 15, 25, 30]
    code, _, refusal = refused(stub.PushEvents, push("b", 6, 9))
    assert (code, refusal.expected_index) == ("OUT_OF_RANGE", 5)
    omega = RECORD[8:15].omega.copy()
    omega[-1] += 1
    for changes, field, index in (({"omega": omega}, "omega", 14), ({"depth": [64] * 3 + [99] * 4}, "depth", 11)):
        code, _, refusal = refused(stub.PushEvents, push("a", 8, 15, **changes))
        assert (code, refusal.field, refusal.index, refusal.expected_index) == ("FAILED_PRECONDITION", field, index, 25)


def test_a_batch_of_the_wrong_kind_is_refused(stub):
    open_run(stub)
    open_run(stub, "shots", kind=pb.KIND_ENSEMBLE)
    assert "is a chain" in refused(stub.PushEvents, push("", 0, 5))[1]
    assert "only an ensemble has sources" in refused(stub.PushEvents, push("a", 0, 5))[1]
    assert "whole groups" in refused(stub.PushEvents, pb.PushEventsRequest(name="shots", events={"omega": [1]}))[1]


@pytest.mark.parametrize("size", [1, 100, 5000])
def test_groups_come_back_in_pages(stub, size):
    open_run(stub, kind=pb.KIND_ENSEMBLE)
    for start in range(0, 300, 100):
        stub.PushEvents(push("a", start, start + 100))
    stub.CancelRun(pb.CancelRunRequest(name="run"))
    request, omega, sizes = pb.ListEventsRequest(name="run", page_size=size), [], []
    while True:
        page = stub.ListEvents(request)
        omega, sizes, request.first_index = [*omega, *page.groups.omega], [*sizes, *page.groups.size], page.next_index
        if not page.HasField("next_index"):
            break
    assert (omega, sizes) == (RECORD[:300].omega.tolist(), RECORD[:300].size.tolist())


def test_groups_survive_kill_9_and_an_outage(server):
    with MonitorClient(server.address) as client, client.open_run("run", ENSEMBLE, source="lab, one") as run:
        run.record_batch(RECORD[:300])
    with MonitorClient(server.address, patience=0.5) as client:
        run = client.open_run("run", ENSEMBLE, source="lab, one")
        server.kill()
        run.record_batch(RECORD[300:])
        run.record_group([], depth=8, shots=3)
        with pytest.raises(UnavailableError):
            run.close()
    server.start()
    with MonitorClient(server.address) as client, client.open_run("run", ENSEMBLE, source="lab, one") as run:
        whole = GroupBatch.join([RECORD, GroupBatch(size=[0], depth=8, shots=3)])
        assert (run.next_index, run.status) == (1201, offline(ENSEMBLE, whole).status)
        assert columns(stored(client, "run")) == columns(whole)


def test_the_handle_refuses_the_other_kinds_calls(client):
    with client.open_run("shots", ENSEMBLE) as run, pytest.raises(InvalidInputError, match="use record_group"):
        run.record(0.1)
    with client.open_run("chain", CONFIG) as run, pytest.raises(InvalidInputError, match="is a chain"):
        run.record_group([0.1], step=[1], depth=4)


def test_metrics_and_detail(monitor, client):
    with client.open_run("run", ENSEMBLE) as run:
        run.record_batch(RECORD[:200])
    status, metrics = run.status, scrape(monitor.http_address)
    assert (metrics["shots_total", "run"], metrics["advice", "more_shots", "run"]) == (200, 1)
    assert metrics["rung_outer_radius", "64", "run"] == status.rungs[-1].outer_radius
    assert metrics["forecast_remaining", "low", "run", "shots"] == status.forecast.low
    assert client.get_run("run", detail=True).status == offline(ENSEMBLE, RECORD[:200]).with_detail(status)
