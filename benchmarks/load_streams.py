"""Many open runs, some of them fed by live streams. Requests are serialised beforehand, to spare the shared cores."""

import asyncio
import itertools
import statistics
import time
from contextlib import asynccontextmanager

import grpc
import numpy as np
import psutil

from benchmarks.pool import print_row
from benchmarks.timing import CONFIG, batches
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.v1.monitor_pb2_grpc import MonitorServiceStub
from monitor_service.wire.messages import batch_to_wire, config_to_wire
from testbed.calls import fetch

BATCH = 100
# Enough for a checkpoint, so that every run has all of its series in the scrape.
FIRST_EVENTS = 300
SECONDS = 5


def percentiles(seconds):
    return " | ".join(f"{1000 * value:,.1f} ms" for value in np.percentile(seconds, [50, 99]))


class Stream:
    def __init__(self, channel, name, bodies):
        self._call = channel.stream_stream(
            "/monitor_service.v1.MonitorService/StreamEvents", response_deserializer=pb.StreamEventsResponse.FromString
        )()
        self._name, self._bodies, self._events = name, iter(bodies), FIRST_EVENTS

    async def push(self):
        # Serialised messages that are put end to end parse as one.
        head = pb.StreamEventsRequest(push={"name": self._name, "first_index": self._events}).SerializeToString()
        await self._call.write(head + next(self._bodies))
        self._events += BATCH
        assert (await self._call.read()).status.events == self._events

    async def paced(self, seconds, offset):
        """A batch a second. Times count from when each was due, so a server that falls behind is charged for it."""
        began, waits = time.perf_counter() + offset, []
        for second in range(seconds):
            await asyncio.sleep(began + second - time.perf_counter())
            await self.push()
            waits.append(time.perf_counter() - began - second)
        return waits

    async def flat_out(self, seconds, _):
        end, waits = time.perf_counter() + seconds, []
        while (sent := time.perf_counter()) < end:
            await self.push()
            waits.append(time.perf_counter() - sent)
        return waits


PACES = {"1 batch/s each": Stream.paced, "Flat out": Stream.flat_out}


def scrape_seconds(server):
    began = time.perf_counter()
    with fetch(f"http://{server.http_address}/metrics") as response:
        response.read()
    return time.perf_counter() - began


@asynccontextmanager
async def opened(server, runs):
    """Opens this many runs, and gives a function from the numbers of some to their streams."""
    record = list(batches(2_000_000, BATCH))
    first = batch_to_wire(type(record[0]).join(record[: FIRST_EVENTS // BATCH]))
    bodies = [
        pb.StreamEventsRequest(push=batch_to_wire(batch)).SerializeToString()
        for batch in record[FIRST_EVENTS // BATCH :]
    ]
    async with grpc.aio.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = MonitorServiceStub(channel)
        for name in map(str, range(runs)):
            await stub.OpenRun(pb.OpenRunRequest(name=name, config=config_to_wire(CONFIG)))
            await stub.PushEvents(pb.PushEventsRequest(name=name, **first))
        yield lambda numbers: [Stream(channel, str(number), bodies) for number in numbers]


async def decide(streams, pace, seconds=SECONDS):
    """The decisions a second, and the wait for each."""
    began = time.perf_counter()
    each = await asyncio.gather(*(PACES[pace](stream, seconds, n / len(streams)) for n, stream in enumerate(streams)))
    waits = list(itertools.chain(*each))
    return len(waits) / (time.perf_counter() - began), waits


async def _measure(places, runs, live, paces):
    """Returns the decisions a second at the last pace."""
    with places.server() as server:
        async with opened(server, runs) as streams_of:
            streams = streams_of(range(live))
            for pace in paces:
                rate, waits = await decide(streams, pace)
                scrape = statistics.median(scrape_seconds(server) for _ in range(3))
                memory = psutil.Process(server.process.pid).memory_info().rss / 2**20
                costs = f"{memory:.0f} MiB", f"{1000 * scrape:,.0f} ms"
                print_row(places.title, f"{runs:,}", live, pace, f"{rate:,.0f}", percentiles(waits), *costs)
    return rate


async def report(places):
    """Returns the decisions a second of 200 streams."""
    print_row("Store", "Open runs", "Streams", "Pace", "Decisions a second", "p50", "p99", "Memory", "Scrape")
    alone = await _measure(places, 1, 1, ["Flat out"])
    together = await _measure(places, 1000, 200, PACES)
    print(f"200 streams get {together / alone:.1f} times the decisions of one")
    return together
