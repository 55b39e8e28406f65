"""What each RPC does."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from functools import partial

from monitor_service.errors import InvalidInputError, StoreError, UnavailableError, UnknownRunError
from monitor_service.limits import MAX_STEP
from monitor_service.model.batches import whole_number
from monitor_service.rule.work import Work
from monitor_service.run_info import check_name, check_source, replaced_run
from monitor_service.server.holds import Holds
from monitor_service.server.registry import Registry, Watchers
from monitor_service.server.scheduling import Workers
from monitor_service.server.served_run import ServedRun
from monitor_service.server.telemetry import log_event
from monitor_service.v1 import monitor_pb2 as pb
from monitor_service.wire.messages import (
    batch_from_wire,
    batch_lengths,
    batch_to_wire,
    checkpoint_to_wire,
    config_from_wire,
    run_to_wire,
    status_to_wire,
)
from monitor_service.wire.transport import FEATURES

# The most in a page, and the default. Each keeps a usual page under the 4 MiB that other gRPC clients accept.
_PAGE_RUNS = 100
_PAGE_EVENTS = 100_000
_PAGE_CHECKPOINTS = 5_000
# A run's labels and tags can take megabytes, so a count alone does not bound a page.
_PAGE_RUN_BYTES = 3 * 2**20


class Handlers:
    """One method per RPC, named for it in snake case. They raise `MonitorError` to refuse."""

    def __init__(self, registry: Registry, watchers: Watchers, workers: Workers, holds: Holds) -> None:
        self._holds = holds
        self._registry = registry
        self._watchers = watchers
        self._workers = workers

    async def open_run(self, request: pb.OpenRunRequest) -> pb.OpenRunResponse:
        config = config_from_wire(request.config)
        if request.source:
            check_source(request.source, config)
        if request.writer:
            check_name(request.writer, "writer")
        writer = request.writer if config.kind == "chain" else ""
        run = await self._workers.do(
            lambda: self._registry.open(request.name, config, request.tags, request.creation_key, writer)
        )
        if config.kind == "chain":
            if writer:
                # Loaded first, since a holder that waits for a replay cannot show that it is alive.
                await run.describe()
                await self._holds.claim(run, writer, replays=request.replays)
                run = await self._find(run.name, run.id)
            info = await run.describe()
            return pb.OpenRunResponse(run=run_to_wire(info), next_index=info.status.events)
        next_index = await run.next_index(request.source)
        return pb.OpenRunResponse(run=run_to_wire(await run.describe()), next_index=next_index)

    async def keep_run(self, request: pb.KeepRunRequest) -> pb.KeepRunResponse:
        run = await self._find(request.name, request.run_id)
        if request.release and request.writer:
            await self._holds.release(run, request.writer)
        else:
            await self._holds.heard(run, request.writer)
        return pb.KeepRunResponse(run=run_to_wire(await run.describe()))

    async def get_features(self, request: pb.GetFeaturesRequest) -> pb.GetFeaturesResponse:
        return pb.GetFeaturesResponse(features=FEATURES)

    async def push_events(self, request: pb.PushEventsRequest) -> pb.PushEventsResponse:
        return pb.PushEventsResponse(status=await self._push(request))

    async def stream_events(
        self, requests: AsyncGenerator[pb.StreamEventsRequest, None]
    ) -> AsyncIterator[pb.StreamEventsResponse]:
        async with aclosing(requests):
            async for request in requests:
                yield pb.StreamEventsResponse(status=await self._push(request.push))

    async def get_run(self, request: pb.GetRunRequest) -> pb.GetRunResponse:
        run = await self._find(request.name)
        info = (await run.describe_in_detail())[0] if request.detail else await run.describe()
        return pb.GetRunResponse(run=run_to_wire(info))

    async def list_runs(self, request: pb.ListRunsRequest) -> pb.ListRunsResponse:
        size = _page_size(request.page_size, _PAGE_RUNS)
        if request.page_token:
            check_name(request.page_token, "page_token")
        runs = await self._workers.do(lambda: self._registry.page(request.page_token, size + 1))
        page: list[pb.RunInfo] = []
        room = _PAGE_RUN_BYTES
        for run in runs[:size]:
            # One run's trouble must not hide the others.
            try:
                info = run_to_wire(await run.describe())
            except StoreError as error:
                info = run_to_wire(run.unreadable(error))
            except (UnavailableError, UnknownRunError):
                info = run_to_wire(run.loading())
            if (room := room - info.ByteSize()) < 0 and page:
                break
            page.append(info)
        return pb.ListRunsResponse(runs=page, next_page_token=page[-1].name if len(runs) > len(page) else "")

    async def watch_run(self, request: pb.WatchRunRequest) -> AsyncIterator[pb.WatchRunResponse]:
        with self._watchers.watching(request.name) as changed:
            run_id, sent = "", None
            while not self._watchers.closed:
                changed.clear()
                info = await (await self._find(request.name, run_id)).describe()
                if info != sent:
                    yield pb.WatchRunResponse(run=run_to_wire(info))
                if info.status.should_stop:
                    return
                run_id, sent = info.id, info
                await changed.wait()
        raise UnavailableError("the monitor is shutting down; watch again once it is back")

    async def list_events(self, request: pb.ListEventsRequest) -> pb.ListEventsResponse:
        first = whole_number("first_index", request.first_index, MAX_STEP)
        size = _page_size(request.page_size, _PAGE_EVENTS)
        run = await self._find(request.name)

        def read() -> pb.ListEventsResponse:
            batch, more = run.log.read(first, size, size)
            return pb.ListEventsResponse(
                **batch_to_wire(batch), next_index=first + len(batch) if more else None, run_id=run.id
            )

        return await self._workers.do(read)

    async def list_checkpoints(self, request: pb.ListCheckpointsRequest) -> pb.ListCheckpointsResponse:
        first = whole_number("first_index", request.first_index, MAX_STEP)
        size = _page_size(request.page_size, _PAGE_CHECKPOINTS)
        run = await self._find(request.name)
        page, more = await run.checkpoints(first, size)

        def encoding() -> Work[pb.ListCheckpointsResponse]:
            response = pb.ListCheckpointsResponse(next_index=first + size if more else None, run_id=run.id)
            for point in page:
                response.checkpoints.append(checkpoint_to_wire(point))
                yield
            return response

        return await self._workers.compute(encoding())

    async def cancel_run(self, request: pb.CancelRunRequest) -> pb.CancelRunResponse:
        run = await self._find(request.name)
        return pb.CancelRunResponse(run=run_to_wire(await run.cancel()))

    async def delete_run(self, request: pb.DeleteRunRequest) -> pb.DeleteRunResponse:
        run = await self._find(request.name)
        await self._workers.do(lambda: self._registry.delete(run.id, run.name))
        log_event("run deleted", run=run.name)
        return pb.DeleteRunResponse()

    async def _push(self, request: pb.PushEventsRequest) -> pb.Status:
        first = whole_number("first_index", request.first_index, MAX_STEP)
        run = await self._find(request.name, request.run_id)
        if request.source:
            check_source(request.source, run.config)
        await self._holds.heard(run, request.writer)
        values = sum(batch_lengths(request).values())
        batch = await self._workers.convert(values, partial(batch_from_wire, first_index=first), request)
        return status_to_wire(await run.push(first, batch, request.source))

    async def _find(self, name: str, run_id: str = "") -> ServedRun:
        run = await self._registry.get(name)
        if run_id and run_id != run.id:
            raise replaced_run(name)
        return run


def _page_size(asked: int, most: int) -> int:
    if asked < 0:
        raise InvalidInputError(f"page_size is {asked}; it cannot be negative", field="page_size")
    return min(asked or most, most)
