from concurrent.futures import ThreadPoolExecutor
from math import inf, nan

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from monitor_service import EventBatch
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import checkpoint_from_wire, status_from_wire
from testbed.calls import open_run, push_request, refused
from testbed.streams import CONFIG, columns, full_record, offline, stored

RECORD = full_record(4000)
LOOSE = CONFIG.replace(tolerance=0.1)


def test_opening_is_idempotent_and_names_the_fields_that_differ(stub):
    assert open_run(stub) == open_run(stub, tolerance=0.02)
    other = pb.OpenRunRequest(name="run", config=pb.RunConfig(beta=2, sigma_e=1, alpha=0.01))
    code, message, _ = refused(stub.OpenRun, other)
    assert code == "ALREADY_EXISTS"
    assert "beta is 1.0, not 2.0, alpha is 0.05, not 0.01" in message


def test_a_stream_answers_each_batch_with_the_offline_status(stub):
    open_run(stub, tolerance=0.1)
    requests = (pb.StreamEventsRequest(push=push_request(RECORD, at, at + 500)) for at in range(0, 4000, 500))
    answers = [status_from_wire(response.status) for response in stub.StreamEvents(requests)]
    assert answers == [offline(LOOSE, RECORD[:end]).status for end in range(500, 4001, 500)]
    assert answers[-1].converged


def test_a_refusal_ends_a_stream_and_keeps_what_came_before(stub):
    open_run(stub)
    requests = [pb.StreamEventsRequest(push=push_request(RECORD, *span)) for span in ((0, 10), (20, 30), (10, 20))]
    code, _, refusal = refused(lambda given: list(stub.StreamEvents(iter(given))), requests)
    assert (code, refusal.expected_index) == ("OUT_OF_RANGE", 10)
    assert stub.GetRun(pb.GetRunRequest(name="run")).run.status.events == 10


def test_resent_and_overlapping_batches_count_once(stub, client):
    open_run(stub)
    spans = [(0, 100), (0, 100), (50, 300), (10, 20), (300, 300), (0, 700), (699, 700)]
    assert [stub.PushEvents(push_request(RECORD, *span)).status.events for span in spans] == [
        100,
        100,
        300,
        300,
        300,
        700,
        700,
    ]
    assert columns(stored(client, "run")) == columns(RECORD[:700])


GOOD = {"omega": [0.1, 0.2], "label": [0, 1], "step": [30, 40]}
HELD = {"omega": [0.5, 0.6], "label": [0, 1], "step": [10, 20]}


@pytest.mark.parametrize(
    ("first_index", "events", "code", "message", "field", "index"),
    [
        (2, GOOD | {"omega": [0.1, nan]}, "INVALID_ARGUMENT", "omega at index 3 is NaN", "omega", 3),
        (2, GOOD | {"omega": [-inf, 0.1]}, "INVALID_ARGUMENT", "omega at index 2 is infinite", "omega", 2),
        (2, GOOD | {"omega": [0.1, 1e60]}, "INVALID_ARGUMENT", "sixth power could overflow", "omega", 3),
        (2, GOOD | {"label": [0]}, "INVALID_ARGUMENT", "ragged: label has 1 values and omega has 2", "label", 0),
        (2, {"step": [30]}, "INVALID_ARGUMENT", "ragged: step has 1 values and omega has 0", "step", 0),
        (2, GOOD | {"label": [0, -1]}, "INVALID_ARGUMENT", "label at index 3 is -1", "label", 3),
        (2, GOOD | {"step": [40, 30]}, "INVALID_ARGUMENT", "goes back from 40 to 30", "step", 3),
        (2, GOOD | {"step": [19, 30]}, "INVALID_ARGUMENT", "goes back from 20 to 19", "step", 2),
        (2, GOOD | {"steps_done": -1}, "INVALID_ARGUMENT", "steps_done is -1", "steps_done", 0),
        (-1, GOOD, "INVALID_ARGUMENT", "first_index is -1", "first_index", 0),
        (3, GOOD, "OUT_OF_RANGE", "send from index 2", "first_index", 3),
        (1, GOOD, "FAILED_PRECONDITION", "omega at index 1 is 0.1, but run 'run' holds 0.6", "omega", 1),
        (0, HELD | {"label": [0, 2]}, "FAILED_PRECONDITION", "new events go at index 2", "label", 1),
        (0, HELD | {"step": []}, "FAILED_PRECONDITION", "step at index 0 is none", "step", 0),
        (1, {"steps_done": 25}, "FAILED_PRECONDITION", "holds an event at step 20", "steps_done", 1),
    ],
)
def test_a_bad_batch_gets_its_own_error_and_changes_nothing(
    stub, client, first_index, events, code, message, field, index
):
    open_run(stub)
    stub.PushEvents(pb.PushEventsRequest(name="run", events=HELD))
    before = client.get_run("run")
    answer = refused(stub.PushEvents, pb.PushEventsRequest(name="run", first_index=first_index, events=events))
    assert message in answer[1]
    assert (answer[0], answer[2].field, answer[2].index, answer[2].retryable) == (code, field, index, False)
    assert answer[2].expected_index == (0 if code == "INVALID_ARGUMENT" else 2)
    assert client.get_run("run") == before
    assert columns(stored(client, "run")) == list(HELD.values())
    assert stub.PushEvents(pb.PushEventsRequest(name="run", first_index=2, events=GOOD)).status.events == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"config": {"center": 0, "tolerance": -1}}, "tolerance: input should be greater than 0"),
        ({"config": {"center": 0, "calibrated_covariance": [1, 2, 2, 1]}}, "not positive definite"),
        ({"config": {"center": 0, "calibrated_covariance": [1, 0, 1]}}, "calibrated_covariance"),
        ({"config": {"center": 0, "rule": 9}}, "rule is 9"),
        ({"config": {}}, "give the target"),
        ({"name": ""}, "1 to 200 characters"),
        ({"name": "line\nbreak"}, "printable"),
        ({"tags": {"note": "\x1b[2J"}}, "printable"),
    ],
)
def test_a_bad_run_is_not_created(stub, changes, message):
    code, details, _ = refused(stub.OpenRun, pb.OpenRunRequest(**{"name": "run", "config": {"center": 0}} | changes))
    assert code == "INVALID_ARGUMENT"
    assert message in details
    assert not stub.ListRuns(pb.ListRunsRequest()).runs


@pytest.mark.parametrize(
    "method", ["PushEvents", "GetRun", "WatchRun", "ListEvents", "ListCheckpoints", "CancelRun", "DeleteRun"]
)
def test_an_unknown_run_is_not_found(stub, method):
    call = (lambda request: next(stub.WatchRun(request))) if method == "WatchRun" else getattr(stub, method)
    code, message, _ = refused(call, getattr(pb, f"{method}Request")(name="absent"))
    assert (code, "no run named 'absent'" in message) == ("NOT_FOUND", True)


def test_runs_events_and_checkpoints_come_in_pages(stub):
    for name in "cabde":
        open_run(stub, name, tolerance=0.1)
    first = stub.ListRuns(pb.ListRunsRequest(page_size=3))
    second = stub.ListRuns(pb.ListRunsRequest(page_size=2, page_token=first.next_page_token))
    assert ("".join(run.name for run in [*first.runs, *second.runs]), second.next_page_token) == ("abcde", "")

    for start in range(0, 4000, 400):
        stub.PushEvents(push_request(RECORD, start, start + 400, "a"))

    def pages(call, request):
        while (page := call(request)).HasField("next_index"):
            request.first_index = page.next_index
            yield page
        yield page

    for size in (400, 777):
        events = list(pages(stub.ListEvents, pb.ListEventsRequest(name="a", page_size=size)))
        assert [omega for page in events for omega in page.events.omega] == RECORD.omega.tolist()
        assert len(events) == -(-4000 // size)
    for size in (1, 7):
        points = pages(stub.ListCheckpoints, pb.ListCheckpointsRequest(name="a", page_size=size))
        found = [checkpoint_from_wire(point) for page in points for point in page.checkpoints]
        assert found == list(offline(LOOSE, RECORD).checkpoints)


def test_a_watch_follows_a_run_to_its_stop(stub):
    open_run(stub)
    watch = stub.WatchRun(pb.WatchRunRequest(name="run"), timeout=30)
    assert next(watch).run.status.events == 0
    stub.PushEvents(push_request(RECORD, 0, 10))
    assert next(watch).run.status.events == 10
    stub.CancelRun(pb.CancelRunRequest(name="run"))
    assert [response.run.status.reason for response in watch] == ["cancelled"]


def test_a_cancelled_run_stores_later_events_and_stays_cancelled(stub, client):
    open_run(stub, tolerance=0.1)
    stub.CancelRun(pb.CancelRunRequest(name="run"))
    status = stub.PushEvents(push_request(RECORD, 0, 4000)).status
    assert (status.reason, status.events, len(stored(client, "run"))) == ("cancelled", 4000, 4000)


def test_deleting_ends_watches_and_frees_the_name_but_not_the_id(stub):
    old = open_run(stub)
    stub.PushEvents(push_request(RECORD, 0, 10))
    watch = stub.WatchRun(pb.WatchRunRequest(name="run"), timeout=30)
    next(watch)
    stub.DeleteRun(pb.DeleteRunRequest(name="run"))
    assert refused(next, watch)[0] == "NOT_FOUND"
    assert open_run(stub, alpha=0.1).status.events == 0
    assert refused(stub.PushEvents, pb.PushEventsRequest(name="run", run_id=old.id, events=GOOD))[0] == "NOT_FOUND"


def test_many_runs_with_racing_resends_each_get_their_own_verdict(stub, client):
    records = {f"run-{seed}": full_record(3000, seed) for seed in range(12)}

    def feed(name):
        open_run(stub, name, tolerance=0.1)
        for start in range(0, 3000, 250):
            stub.PushEvents(push_request(records[name], start, start + 250, name))

    with ThreadPoolExecutor(24) as pool:
        list(pool.map(feed, [*records, *records]))
    assert {run.name: run.status for run in client.list_runs()} == {
        name: offline(LOOSE, record).status for name, record in records.items()
    }


def test_steps_without_events_are_stored_and_spend_the_budget(stub, client):
    open_run(stub, max_steps=500)
    for steps_done in (100, 50, 500):
        status = stub.PushEvents(pb.PushEventsRequest(name="run", events={"steps_done": steps_done})).status
    assert (status.reason, status.steps) == ("budget_exhausted", 500)
    assert repr(stored(client, "run")) == repr(EventBatch(steps_done=500))


def test_health_and_reflection(channel):
    service = "monitor_service.v1.MonitorService"
    for name in ("", service):
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=name))
        assert answer.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert service in database.get_services()
    assert database.FindFileContainingSymbol(service).name == "monitor_service/v1/monitor.proto"


def test_bytes_that_are_no_message_are_refused_and_the_server_goes_on(channel, stub):
    with pytest.raises(grpc.RpcError) as failure:
        channel.unary_unary("/monitor_service.v1.MonitorService/PushEvents")(b"\xff\xff\xff")
    assert failure.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert open_run(stub).name == "run"
