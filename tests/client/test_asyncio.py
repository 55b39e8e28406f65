import asyncio
import inspect
import signal

import pytest

from monitor_service import AsyncMonitorClient, AsyncRun, MonitorClient, Run, UnknownRunError
from testbed.streams import CONFIG, NEVER, columns, full_record, offline

RECORD = full_record(4000)


@pytest.mark.parametrize(("blocking", "awaited"), [(MonitorClient, AsyncMonitorClient), (Run, AsyncRun)])
def test_it_has_all_that_the_blocking_client_has(blocking, awaited):
    assert {name for name, _ in inspect.getmembers(blocking) if not name.startswith("_")} <= set(dir(awaited))


def test_many_samplers_and_watchers_share_one_loop(monitor):
    config = CONFIG.replace(tolerance=0.1)

    async def last_state(client, name):
        return [info async for info in client.watch_run(name)][-1].status.checkpoint

    async def sample(client, name):
        async with await client.open_run(name, config, buffer_events=500) as run:
            watcher = asyncio.create_task(last_state(client, name))
            for event in zip(*columns(RECORD), strict=True):
                await run.record(*event)
        return run.status, await watcher

    async def main():
        async with AsyncMonitorClient(monitor.address) as client:
            with pytest.raises(UnknownRunError):
                await client.get_run("absent")
            return await asyncio.gather(*(sample(client, f"run-{n}") for n in range(12)))

    status = offline(config, RECORD).status
    assert asyncio.run(main()) == [(status, status.checkpoint)] * 12


def test_a_full_buffer_does_not_block_the_loop(server):
    async def main():
        async with (
            AsyncMonitorClient(server.address) as client,
            await client.open_run("run", NEVER, buffer_events=10) as run,
        ):
            server.process.send_signal(signal.SIGSTOP)
            recording = asyncio.create_task(run.record_batch(RECORD))
            await asyncio.sleep(0.1)
            assert not recording.done()
            server.process.send_signal(signal.SIGCONT)
            await recording
            return await run.flush()

    assert asyncio.run(main()) == offline(NEVER, RECORD).status
