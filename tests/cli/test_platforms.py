"""Terminals, signals and disks that are not the usual ones."""

import signal
import sqlite3
import sys
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest

from monitor_service import RunConfig
from monitor_service.store.sqlite import SqliteStore, file_uri, network_file_system
from testbed.processes import ServerProcess, run_command, running, wait_for


def test_a_label_cannot_write_to_the_terminal(monitor, client):
    with client.open_run("run", RunConfig(center=0, labels=("a\x1b[2J\nVerdict  stop", "b\x9b"))) as run:
        run.record(0.5, 0)
    shown = run_command("gibbs-monitor", "status", "run", "--detail", "--monitor", monitor.address).stdout
    assert "a\\x1b[2J\\nVerdict  stop" in shown
    assert shown.replace("\n", "").isprintable()


def test_a_files_name_cannot_write_to_the_terminal():
    assert run_command("gibbs-monitor", "check", "a\x1b[2J\n", "--center", 0).stderr.strip().isprintable()


@pytest.mark.parametrize(
    "words", [("gibbs-monitor", "check", "/dev/zero", "--center", 0), ("gibbs-sample", "simulate", "--tolerance", 1e-6)]
)
def test_ctrl_c_during_start_up_prints_no_traceback(words):
    with running(*words) as process:
        wait_for(lambda: any("numpy" in part.path for part in psutil.Process(process.pid).memory_maps()))
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]


def test_the_server_runs_and_stops_on_a_loop_with_no_signal_handlers(tmp_path):
    """As on Windows."""
    code = """
import asyncio
del asyncio.SelectorEventLoop.add_signal_handler
from monitor_service.launch import main
main()
"""
    with ServerProcess(tmp_path / "runs.db", program=[sys.executable, "-c", code]) as server:
        assert server.terminate() == 0


def test_sqlite_opens_the_uri_that_a_windows_share_gets(tmp_path):
    """The share's host is the first folder here, since POSIX takes two slashes for one."""
    share = PureWindowsPath(f"/{tmp_path}/my runs.db")
    assert share.drive
    sqlite3.connect(file_uri(share, "rwc"), uri=True).execute("CREATE TABLE made (x)").connection.close()
    assert (tmp_path / "my runs.db").exists()


def test_a_store_on_a_network_file_system_is_warned_of(tmp_path, monkeypatch, caplog):
    SqliteStore(tmp_path / "local.db").close()
    assert not caplog.text
    kinds = {"/": "ext4", str(tmp_path): "nfs4", str(tmp_path / "scratch"): "xfs", "/home": "fuse.sshfs"}
    mounts = [SimpleNamespace(mountpoint=place, fstype=kind, opts="rw") for place, kind in kinds.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda **_: mounts)
    SqliteStore(tmp_path / "remote.db").close()
    assert "network file system (nfs4)" in caplog.text
    places = (
        tmp_path / "scratch/a.db",
        PurePosixPath("/home/a.db"),
        PurePosixPath("/homely.db"),
        PureWindowsPath("//lab/share/a.db"),
    )
    assert list(map(network_file_system, places)) == [None, "fuse.sshfs", None, "a Windows share"]
