import os
import resource
import shutil
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from monitor_service import EmbeddedMonitor, GapError, MonitorClient, StoreError, UnavailableError
from monitor_service.client.opening import Link
from monitor_service.store.locations import open_store
from testbed.direct import Direct
from testbed.postgres import execute
from testbed.processes import run_command, wait_for
from testbed.streams import CONFIG, NEVER, columns, full_record, offline, stored

RECORD = full_record(6000)
LOOSE = CONFIG.replace(tolerance=0.08)


def test_a_full_disk_refuses_the_batch_and_the_run_goes_on_once_there_is_room(server):
    with MonitorClient(server.address) as client, client.open_run("run", LOOSE) as run:
        run.record_batch(RECORD[:500])
        run.flush()
        # Room for a part of the batch, so that the write is torn.
        room = Path(f"{server.store}-wal").stat().st_size + 10_000
        before = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        with pytest.raises(UnavailableError, match=r"served\.db cannot be used.*disk's space"):
            Link(client._connection, run.info).push(500, RECORD[500:])
        run.record_batch(RECORD[500:])
        wait_for(lambda: run._sender._last_error)
        assert client.get_run("run").status == run.status == offline(LOOSE, RECORD[:500]).status
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, before)
        assert run.flush() == offline(LOOSE, RECORD).status
        assert columns(stored(client, "run")) == columns(RECORD)


def test_a_read_only_database_refuses_the_batch_and_the_run_goes_on_once_it_is_writable(postgres):
    url = postgres.new_database()
    name, admin = url.rpartition("/")[2], postgres.url("postgres")
    with closing(open_store(url)) as store:
        run = Direct(store).open("run", LOOSE)
        run.push(0, RECORD[:500])
        execute(admin, f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        execute(admin, f"SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE datname = '{name}'")
        with pytest.raises(UnavailableError, match=f"{name} cannot be used.*read-only"):
            run.push(500, RECORD[500:])
        # This reaches new sessions only.
        execute(admin, f"ALTER DATABASE {name} RESET default_transaction_read_only")
        assert run.push(500, RECORD[500:]) == offline(LOOSE, RECORD).status


@contextmanager
def bound_by_permissions():
    """Root may write to any file."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


def test_a_read_only_file_refuses_the_batch_and_the_run_goes_on_once_it_is_writable():
    expected = offline(LOOSE, RECORD).status
    with bound_by_permissions(), TemporaryDirectory() as folder:
        path = Path(folder) / "runs.db"
        with closing(open_store(str(path))) as store:
            Direct(store).open("run", LOOSE).push(0, RECORD[:500])
        path.chmod(0o444)
        with closing(open_store(str(path))) as store:
            run = Direct(store).open("run", LOOSE)
            with pytest.raises(UnavailableError, match=r"runs\.db cannot be used.*readonly"):
                run.push(500, RECORD[500:])
            assert run.describe().status.events == 500
            for file in path.parent.iterdir():
                file.chmod(0o644)
            assert run.push(500, RECORD[500:]) == expected


def test_a_resend_to_a_log_that_has_gone_back_is_told_where_to_go_on(store_place):
    with closing(open_store(store_place)) as store:
        registry = Direct(store)
        for start in (0, 500):
            registry.open("run", NEVER).push(start, RECORD[start : start + 500])
        store._execute("DELETE FROM entries WHERE number = 1")
        # A shared store is asked at every call, so there the loss is known before the push.
        if not store.shared:
            with pytest.raises(UnavailableError):
                registry.get("run").push(900, RECORD[900:1100])
        with pytest.raises(GapError, match="send from index 500"):
            registry.get("run").push(900, RECORD[900:1100])


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    path = tmp_path_factory.mktemp("healthy") / "runs.db"
    with EmbeddedMonitor(store=path) as monitor, MonitorClient(monitor.address) as client:
        client.open_run("run", NEVER, batch_events=1000).record_batch(RECORD)
    return path.read_bytes()


def overwritten(data, page):
    return data[: page * 4096] + b"\xa5" * 4096 + data[(page + 1) * 4096 :]


DAMAGE = {
    "header": lambda data: overwritten(data, 0),
    "table page": lambda data: overwritten(data, 1),
    "index page": lambda data: overwritten(data, 5),
    "half gone": lambda data: data[: len(data) // 8192 * 4096],
    "last page gone": lambda data: data[:-4096],
    "last bytes gone": lambda data: data[:-100],
    "header alone": lambda data: data[:100],
    "one byte left": lambda data: data[:1],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_refused_by_name_and_left_untouched(tmp_path, healthy, damage):
    path, data = tmp_path / "runs.db", DAMAGE[damage](healthy)
    path.write_bytes(data)
    with pytest.raises(StoreError, match=f"{path} is damaged"):
        open_store(str(path))
    assert path.read_bytes() == data


def test_an_emptied_file_is_refused_and_its_write_ahead_log_is_kept(tmp_path):
    with closing(open_store(str(tmp_path / "live.db"))):
        log = Path(shutil.copy(tmp_path / "live.db-wal", tmp_path / "runs.db-wal"))
    path, data = tmp_path / "runs.db", log.read_bytes()
    path.touch()
    with pytest.raises(StoreError, match=f"{path} is damaged"):
        open_store(str(path))
    assert (path.read_bytes(), log.read_bytes()) == (b"", data)


def test_serve_ends_with_one_line_on_a_damaged_file(tmp_path, healthy):
    path = tmp_path / "runs.db"
    path.write_bytes(healthy[:-4096])
    done = run_command("gibbs-monitor", "serve", "--store", path, "--listen", "127.0.0.1:0", "--http", "off")
    assert (done.returncode, done.stderr.count("\n"), f"{path} is damaged" in done.stderr) == (1, 1, True)
    assert path.read_bytes() == healthy[:-4096]
