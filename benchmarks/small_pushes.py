"""A day of one-event pushes at ten a second: the disk that they take, and the first answer after kill -9.

Most of the day is written straight into the store, as a release that did not merge would have left it, and the server
merges that. The last pushes go through gRPC, and the server is killed as soon as it has answered them.
"""

import statistics
import time
from contextlib import closing

import grpc

from benchmarks.pool import print_row
from benchmarks.stores import each_kind
from benchmarks.timing import CONFIG, batches, print_machine
from monitor_service import MonitorClient
from monitor_service.store.contract import Append, Entry
from monitor_service.store.entries import encode
from monitor_service.store.locations import open_store
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.messages import batch_to_wire
from testbed.direct import Direct, query
from testbed.processes import wait_for

# The last is five minutes' worth, which is what a shared store leaves unmerged by default.
DAY, LIVE = 864_000, 3000
(RECORD,) = batches(DAY, DAY)


def prefill(place):
    with closing(open_store(place)) as store:
        run, began = Direct(store).open("run", CONFIG), time.time() - 86_400
        for low in range(0, DAY - LIVE, 1000):
            with store.transaction():
                for at in range(low, low + 1000):
                    entry = Entry(at, "events", at, at + 1, began + at / 10, encode(RECORD[at : at + 1]))
                    store.append([Append(run.id, entry)])


def push(server, start, end, size):
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = MonitorServiceStub(channel)
        for at in range(start, end, size):
            stub.PushEvents(pb.PushEventsRequest(name="run", first_index=at, **batch_to_wire(RECORD[at : at + size])))


def first_answer(places, place):
    """From when the server listens. It is killed, so it leaves no summary."""
    with places.server(place) as server, MonitorClient(server.address) as client:
        began = time.perf_counter()
        status = client.get_run("run").status
        return time.perf_counter() - began, status


def report(places):
    whole, small = places.new(), places.new()
    with places.server(whole) as server, MonitorClient(server.address) as client:
        client.open_run("run", CONFIG).close()
        push(server, 0, DAY, DAY)
    prefill(small)
    unmerged = places.disk_bytes(small) / DAY
    with places.server(small) as server:
        began = time.perf_counter()
        wait_for(lambda: query(small, "SELECT merged FROM runs")[0][0] >= DAY - LIVE - 1000, 900, pause=0.5)
        merging = time.perf_counter() - began
        push(server, DAY - LIVE, DAY, 1)
    pairs = [[first_answer(places, place) for place in (small, whole)] for _ in range(3)]
    assert len({status for pair in pairs for _, status in pair}) == 1
    ours, theirs = (statistics.median(seconds for seconds, _ in column) for column in zip(*pairs, strict=True))
    with places.server(small, "--idle-seconds", 1):
        wait_for(lambda: query(small, "SELECT merged FROM runs")[0][0] == DAY, pause=0.5)
        time.sleep(5)
    settled = [places.disk_bytes(small, rewritten=rewritten) / DAY for rewritten in (False, True)]
    sizes = f"{unmerged:.0f}", "{:.0f}, or rewritten {:.0f}".format(*settled)
    print_row(places.title, *sizes, f"{merging:.0f} s", f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}")


if __name__ == "__main__":
    print_machine("grpcio")
    print_row("Store", "Bytes an event: unmerged", "Settled", "Merging the day", "First answer", "At once", "Ratio")
    for each in each_kind():
        report(each)
