"""Pages, scrapes and clients that come and go leave a server as they found it."""

from concurrent.futures import ThreadPoolExecutor

import psutil

from monitor_service import MonitorClient
from monitor_service.store.postgres import MAX_CONNECTIONS
from testbed.calls import fetch
from testbed.postgres import execute
from testbed.processes import ServerProcess, wait_for
from testbed.streams import NEVER, full_record

RECORD = full_record(2000)
# The workers and the database's pool start their threads and connections as they are needed, up to their bounds.
SPARE_THREADS = SPARE_DESCRIPTORS = 12


def visit(server, name):
    with MonitorClient(server.address) as client:
        with client.open_run(name, NEVER) as run:
            run.record_batch(RECORD)
        next(client.watch_run(name))
        for route in ("/api/runs", f"/api/run?name={name}", "/api/runs", "/metrics"):
            fetch(f"http://{server.http_address}{route}").close()
        client.delete_run(name)


def test_connections_threads_descriptors_and_memory_stay_level(store_place, tmp_path):
    with ServerProcess(store_place, log=tmp_path / "log") as server, ThreadPoolExecutor(4) as visitors:
        process = psutil.Process(server.process.pid)

        def churn(visits):
            list(visitors.map(lambda number: visit(server, f"run-{number}"), range(visits)))
            return process.num_threads(), process.num_fds(), process.memory_info().rss

        threads, descriptors, memory = churn(30)
        later_memory = churn(120)[2]
        wait_for(lambda: process.num_threads() <= threads + SPARE_THREADS)
        wait_for(lambda: process.num_fds() <= descriptors + SPARE_DESCRIPTORS)
        # A run that stayed behind would hold about 100 kB.
        assert later_memory - memory < 6 * 2**20
        if "://" in store_place:
            query = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'gibbs-monitor'"
            assert 0 < execute(store_place, query + " AND datname = current_database()")[0][0] <= MAX_CONNECTIONS
