"""The ingest baseline: a grpc.aio server that commits each request's bytes, as durably, and does no more.

Its interpreter and its event loop are set up as the monitor's are.
"""

import asyncio
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import psycopg

from monitor_service.server.scheduling import run_as_process
from monitor_service.wire.transport import SERVER_OPTIONS


def committer(place):
    if "://" in place:
        database = psycopg.connect(place, autocommit=True)
        database.execute("CREATE TABLE log (payload BYTEA); ALTER TABLE log ALTER payload SET STORAGE EXTERNAL")
        return lambda data: database.execute("INSERT INTO log VALUES (%s)", (data,))
    database = sqlite3.connect(place, isolation_level=None, check_same_thread=False)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE log (payload BLOB)")
    return lambda data: database.execute("INSERT INTO log VALUES (?)", (data,))


async def serve(place):
    commit, worker = committer(place), ThreadPoolExecutor(1)

    async def push(data, _):
        await asyncio.get_running_loop().run_in_executor(worker, commit, data)
        return b""

    server = grpc.aio.server(options=SERVER_OPTIONS)
    methods = {"PushEvents": grpc.unary_unary_rpc_method_handler(push)}
    server.add_generic_rpc_handlers(
        [grpc.method_handlers_generic_handler("monitor_service.v1.MonitorService", methods)]
    )
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(port, flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    run_as_process(serve(sys.argv[1]))
