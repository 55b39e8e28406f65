import json
import os
import pty
import select
import signal
import subprocess
import sys
import termios
import time
from contextlib import redirect_stderr

import pytest
from typer.testing import CliRunner

from monitor_service.cli import Progress
from monitor_service.cli.app import app
from testbed.processes import command
from testbed.streams import CONFIG, full_record, offline
from tests.views.states import STATES, send


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (30, 70))
    yield screen, device
    os.close(screen)
    os.close(device)


def read_until(screen, text):
    seen, deadline = b"", time.monotonic() + 60
    while text.encode() not in seen:
        left = deadline - time.monotonic()
        assert left > 0, seen.decode(errors="replace")
        assert select.select([screen], [], [], left)[0], seen.decode(errors="replace")
        seen += os.read(screen, 65536)
    return seen.decode(errors="replace")


def show_progress():
    config, record, _ = STATES["converged"]
    progress = Progress(config)
    for events in (10, 500, 510, 5000):
        progress(offline(config, record[:events]).status)


def test_progress_on_a_terminal_is_one_line_of_the_full_width(terminal):
    screen, device = terminal
    with open(device, "w", encoding="utf-8", closefd=False) as stream, redirect_stderr(stream):
        show_progress()
        print("end", file=sys.stderr)
    drawn, _ = read_until(screen, "end\r\n").split("\r\n", 1)
    frames = drawn.split("\r")[1:]
    assert [len(frame) for frame in frames] == [70] * 4
    assert "≤ 0.1  ██████████" in frames[-1]


def test_progress_in_a_log_is_a_few_plain_lines(capsys):
    show_progress()
    log = capsys.readouterr().err
    assert all(line.isprintable() and "█" not in line for line in log.split("\n"))
    assert "more events" in log
    assert log.endswith("≤ 0.1\n")


@pytest.mark.parametrize(("state", "code"), [("converged", 0), ("budget", 3), ("ensemble", 0)])
def test_watch_ends_with_the_exit_code_of_the_rule(monitor, client, state, code):
    send(client, state, *STATES[state][:2])
    handler = signal.getsignal(signal.SIGTERM)
    done = CliRunner().invoke(app, ["watch", state, "--json", "--monitor", monitor.address])
    signal.signal(signal.SIGTERM, handler)
    assert (done.exit_code, json.loads(done.stdout)["decision"]) == (code, "stop")
    assert "R_Λ" in done.stderr


def test_watch_is_live_on_a_terminal_and_ctrl_c_leaves_the_run_open(monitor, client, terminal):
    screen, device = terminal
    name, record = "[/bold] :smile:", full_record(2000)
    send(client, name, CONFIG, record[:1000])
    arguments = command("gibbs-monitor", "watch", name, "--monitor", monitor.address)
    with subprocess.Popen(arguments, stdin=device, stdout=device, stderr=device) as watcher:
        try:
            assert name in read_until(screen, "1,000 events")
            send(client, name, CONFIG, record[1000:])
            read_until(screen, "2,000 events")
            watcher.send_signal(signal.SIGINT)
            ending = read_until(screen, "continue, collecting")
            assert watcher.wait(30) == 3
        finally:
            watcher.kill()
    assert "\x1b[?25h" in ending, "the cursor is shown again"
    assert "Traceback" not in ending
    assert not client.get_run(name).status.should_stop
