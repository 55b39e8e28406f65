"""Each limit in docs/reference/grpc.md, just above its value, on one server under a memory cap.

Events in a run and sources are lowered constants, waiting requests a lowered flag, and runs are prefilled rows.
Every other limit is tried at its real value.
"""

import math
import resource
import socket
import sqlite3
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from queue import SimpleQueue

import grpc
import numpy as np
import pytest

from monitor_service import EventBatch, MonitorClient
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.messages import batch_to_wire
from testbed.calls import fetch, open_run, refused
from testbed.faults.small_server import RUN_EVENTS, SOURCES
from testbed.processes import ServerProcess, wait_for
from testbed.streams import NEVER, full_record, gaussian, offline

# The cap counts reserved memory, of which the stacks of 128 HTTP threads alone take 1 GiB.
MEMORY_CAP = 2560 * 2**20
PENDING = 50
MILLION = 1_000_000
ENSEMBLE = {"kind": pb.KIND_ENSEMBLE, "base_depth": 64}
ABOVE_1E40 = math.nextafter(1e40, math.inf)


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    store, root = tmp_path_factory.mktemp("limits") / "runs.db", Path(__file__).parents[2]
    program = [sys.executable, "-m", "testbed.faults.small_server"]
    server = ServerProcess(store, "--max-pending", PENDING, program=program, cwd=root).start()
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    yield server
    server.kill()


@pytest.fixture
def stub(capped):
    """Afterwards, the server must still take a run and judge it rightly."""
    with grpc.insecure_channel(capped.address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield MonitorServiceStub(channel)
    record = full_record(300)
    with MonitorClient(capped.address) as client:
        with client.open_run("afterwards", NEVER) as run:
            run.record_batch(record)
        assert run.status == offline(NEVER, record).status
        for info in list(client.list_runs()):
            client.delete_run(info.name)
    assert "Traceback" not in capped.log.read_text()


def push(**fields):
    return pb.PushEventsRequest(name="run", **fields)


def group(source="a", first_index=0, **columns):
    return push(source=source, first_index=first_index, groups={"size": [0], "depth": [64], "shots": [1]} | columns)


def assert_invalid(call, request, field):
    code, message, refusal = refused(call, request)
    assert (code, refusal.field, refusal.retryable) == ("INVALID_ARGUMENT", field, False), message


@pytest.mark.parametrize(
    ("field", "at", "above"),
    [
        ("center", {"config": {"center": 1e40}}, {"config": {"center": ABOVE_1E40}}),
        ("labels", *({"config": {"center": 0, "labels": list(map(str, range(n)))}} for n in (10_000, 10_001))),
        ("name", {"name": "x" * 200}, {"name": "x" * 201}),
        ("name", {"name": "a b"}, {"name": "a "}),
        ("name", {"name": "ω"}, {"name": "a\nb"}),
        ("tags", *({"tags": {str(key): "" for key in range(n)}} for n in (64, 65))),
        ("tags", {"tags": {"a": "x" * 1000}}, {"tags": {"a": "x" * 1001}}),
    ],
)
def test_a_run_opens_at_a_limit_and_not_above_it(stub, field, at, above):
    usual = {"name": "run", "config": {"center": 0}}
    assert_invalid(stub.OpenRun, pb.OpenRunRequest(**usual | above), field)
    stub.OpenRun(pb.OpenRunRequest(**usual | at))


@pytest.mark.parametrize(
    ("field", "at", "above"),
    [
        ("omega", 1e40, ABOVE_1E40),
        ("omega", -1e40, -ABOVE_1E40),
        # On the wire, 2^31 wraps round.
        ("label", 2**31 - 1, -(2**31)),
        ("step", 2**53, 2**53 + 1),
    ],
)
def test_an_event_is_taken_at_a_limit_and_not_above_it(stub, field, at, above):
    open_run(stub)
    assert_invalid(stub.PushEvents, push(events={"omega": [0], field: [above]}), field)
    assert stub.PushEvents(push(events={"omega": [0], field: [at]})).status.events == 1


def test_an_ensembles_shots_steps_and_sources_are_bounded(stub):
    open_run(stub, **ENSEMBLE)
    assert_invalid(stub.PushEvents, group(shots=[-(2**31)]), "shots")
    stub.PushEvents(group(shots=[2**31 - 1]))
    for source in range(SOURCES - 1):
        steps = stub.PushEvents(group(str(source))).status.steps
    assert_invalid(stub.PushEvents, group("another"), "source")
    assert stub.PushEvents(group(first_index=1, depth=[2**53 - steps])).status.steps == 2**53
    # The sum is checked as a double, and the next one after 2^53 is 2 further on.
    assert_invalid(stub.PushEvents, group(first_index=2, depth=[2]), "depth")


def test_a_batch_of_groups_and_a_group_are_bounded(stub):
    open_run(stub, **ENSEMBLE)
    ones = [1] * (MILLION + 1)
    assert_invalid(stub.PushEvents, group(size=[0] * len(ones), depth=ones, shots=ones), "size")
    assert_invalid(stub.PushEvents, group(size=[len(ones)], omega=ones, step=ones), "omega")


def test_a_batch_a_run_and_their_pages_are_bounded(stub):
    open_run(stub, tolerance=1e-9, check_every=50, check_growth=0, max_events=253_000)
    omega = gaussian(RUN_EVENTS + 1)

    def events(start, end):
        return push(first_index=start, **batch_to_wire(EventBatch(omega[start:end])))

    assert_invalid(stub.PushEvents, events(0, MILLION + 1), "omega")
    stub.PushEvents(events(0, MILLION))
    assert_invalid(stub.PushEvents, events(MILLION, RUN_EVENTS + 1), "omega")
    assert stub.PushEvents(events(MILLION, RUN_EVENTS)).status.events == RUN_EVENTS
    page = stub.ListEvents(pb.ListEventsRequest(name="run", page_size=100_001))
    assert (np.array_equal(page.events.omega, omega[:100_000]), page.next_index) == (True, 100_000)
    page = stub.ListCheckpoints(pb.ListCheckpointsRequest(name="run", page_size=5001))
    assert (len(page.checkpoints), page.next_index) == (5000, 5000)


def padded(size):
    """A push of one event that takes this many bytes, filled with a field that the server does not know."""
    request = push(events={"omega": [0.5]})
    filling = size - request.ByteSize() - 5
    length = bytes([filling & 127 | 128, filling >> 7 & 127 | 128, filling >> 14 & 127 | 128, filling >> 21])
    request.MergeFromString(b"\x7a" + length + bytes(filling))
    return request


def test_a_message_is_bounded(stub):
    open_run(stub)
    assert stub.PushEvents.future(padded(64 * 2**20 + 1)).code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert stub.PushEvents(padded(64 * 2**20)).status.events == 1


@pytest.mark.parametrize(("count", "size"), [(PENDING + 1, None), (5, 256 * 2**20 // 5 + 1)])
def test_waiting_requests_are_bounded_in_number_and_in_bytes(capped, stub, count, size):
    open_run(stub)
    request, finished = padded(size) if size else push(events={"omega": [0.5]}), SimpleQueue()
    with closing(sqlite3.connect(capped.store, isolation_level=None)) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        calls = [stub.PushEvents.future(request) for _ in range(count)]
        for call in calls:
            call.add_done_callback(finished.put)
        code, message, refusal = refused(lambda call: call.result(), finished.get(timeout=60))
    assert (code, "overloaded" in message, refusal.retryable) == ("UNAVAILABLE", True, True)
    assert sum(call.code() == grpc.StatusCode.OK for call in calls) == count - 1


def test_runs_in_a_store_and_in_a_page_are_bounded(capped, stub):
    open_run(stub)
    with closing(sqlite3.connect(capped.store, isolation_level=None)) as store:
        store.execute(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 99998) "
            "INSERT INTO runs (id, name, config, tags, created_at) "
            """SELECT 1000000 + i, 1000000 + i, '{"center": 0}', '{}', 1 FROM n"""
        )
        try:
            open_run(stub, "the last")
            assert_invalid(stub.OpenRun, pb.OpenRunRequest(name="one more", config={"center": 0}), "name")
            open_run(stub)
            assert len(stub.ListRuns(pb.ListRunsRequest(page_size=101)).runs) == 100
        finally:
            store.execute("DELETE FROM runs WHERE created_at = 1")


def test_runs_with_the_most_labels_can_still_be_listed(stub):
    labels = [f"{number:0200}" for number in range(10_000)]
    for name in "abc":
        open_run(stub, name, labels=labels)
    names, token = [], None
    while token != "":
        page = stub.ListRuns(pb.ListRunsRequest(page_token=token))
        names, token = names + [run.name for run in page.runs], page.next_page_token
    assert names == list("abc")


def test_open_streams_are_bounded(stub):
    open_run(stub)
    request, watches = pb.WatchRunRequest(name="run"), []
    try:
        for _ in range(4096 // 256):
            watches += [stub.WatchRun(request) for _ in range(256)]
            for watch in watches[-256:]:
                next(watch)
        code, message, refusal = refused(next, stub.WatchRun(request))
        assert (code, "4096 streams" in message, refusal.retryable) == ("UNAVAILABLE", True, True)
    finally:
        for watch in watches:
            watch.cancel()


def test_http_connections_are_bounded(capped, stub):
    address = ("127.0.0.1", int(capped.http_address.rpartition(":")[2]))
    with ExitStack() as stack:
        *held, extra = (stack.enter_context(socket.create_connection(address, 20)) for _ in range(129))
        assert extra.recv(1) == b""
        held[-1].sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        assert b" 200 " in held[-1].recv(100)

    def healthy():
        with suppress(OSError), fetch(f"http://{capped.http_address}/healthz") as response:
            return response.status == 200

    wait_for(healthy)
