import json
from dataclasses import asdict

import pytest

from monitor_service import EventBatch
from testbed.processes import free_port, run_command
from testbed.streams import CONFIG, full_record, gaussian, offline

TARGET = ("--beta", 1, "--sigma-e", 1)


def monitor_command(*arguments, **options):
    return run_command("gibbs-monitor", *arguments, **options)


def as_json(status):
    return json.loads(json.dumps(asdict(status)))


@pytest.fixture
def record_file(tmp_path):
    path = tmp_path / "record.csv"
    path.write_text("omega\n" + "".join(f"{omega!r}\n" for omega in gaussian(4321).tolist()))
    return path


@pytest.mark.parametrize(
    ("flags", "settings", "code"),
    [
        (("--tolerance", 0.1), {"tolerance": 0.1}, 0),
        (("--discard-fraction", 0, "--check-growth", 0.1), {"discard_fraction": 0, "check_growth": 0.1}, 3),
        (("--max-events", 1000, "--no-guards"), {"max_events": 1000, "guards": False}, 3),
        (("--box-tolerances", 0.1, 0.4), {"rule": "box", "box_tolerances": (0.1, 0.4)}, 0),
        (("--calibrated-covariance", 1, 3, 15), {"calibrated_covariance": ((1, 3), (3, 15))}, 3),
    ],
)
def test_check_gives_the_librarys_status(record_file, flags, settings, code):
    done = monitor_command("check", record_file, *TARGET, *flags, "--json")
    assert done.returncode == code
    assert json.loads(done.stdout) == as_json(offline(CONFIG.replace(**settings), gaussian(4321)).status)


def test_check_final_evaluates_once_at_the_last_event(record_file):
    done = monitor_command("check", record_file, *TARGET, "--tolerance", 0.1, "--final")
    assert done.returncode == 0
    assert "at event 4,321" in done.stdout


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("omega\n1\n", ("--beta", 1), "give the target"),
        ("omega\n1\n", (*TARGET, "--tolerance", -1), "tolerance"),
        ("omega\n1\n\nnan\n", TARGET, "line 4: omega at index 1 is NaN"),
        ("omega,step\n1,5\n2,4\n", TARGET, "line 3: step at index 1 goes back"),
        ("omega,step\n1,5\n2\n", TARGET, "line 3"),
        ("omega\none\n", TARGET, "line 2"),
        ("x,y\n1,2\n", TARGET, "line 1"),
        ("", TARGET, "empty"),
        (None, TARGET, "No such file"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(tmp_path, text, flags, message):
    if text is not None:
        (tmp_path / "bad.csv").write_text(text)
    done = monitor_command("check", tmp_path / "bad.csv", *flags)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


def test_runs_status_cancel_and_delete(monitor, client):
    name, there = "[bold]a/b c", ("--monitor", monitor.address)
    with client.open_run(name, CONFIG) as run:
        run.record_batch(full_record(1000))
    assert name in monitor_command("runs", *there).stdout
    assert json.loads(monitor_command("status", name, "--json", *there).stdout).items() >= as_json(run.status).items()
    assert "stop, cancelled" in monitor_command("cancel", name, *there).stdout
    assert monitor_command("delete", name, *there).returncode == 0
    assert json.loads(monitor_command("runs", "--json", *there).stdout) == {"runs": []}
    assert monitor_command("status", name, *there).returncode == 2


def test_an_absent_monitor_is_exit_code_1():
    done = monitor_command("runs", "--monitor", f"127.0.0.1:{free_port()}")
    assert (done.returncode, "no answer from the monitor" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("batch", "flags", "settings"),
    [
        (full_record(4000), ("--tolerance", 0.1), {"tolerance": 0.1}),
        (EventBatch(gaussian(1000)), (), {}),
        (EventBatch([0.1], step=[5], steps_done=900), ("--max-steps", 800), {"max_steps": 800}),
    ],
)
def test_export_then_check_gives_the_servers_status(monitor, client, tmp_path, batch, flags, settings):
    with client.open_run("run", CONFIG.replace(**settings)) as run:
        run.record_batch(batch)
    path = tmp_path / "out.csv"
    assert monitor_command("export", "run", "--output", path, "--monitor", monitor.address).returncode == 0
    assert path.read_text().startswith("omega,label,step\n")
    assert json.loads(monitor_command("check", path, *TARGET, *flags, "--json").stdout) == as_json(run.status)


def test_a_failed_export_leaves_the_old_file(monitor, record_file):
    before = record_file.read_text()
    assert monitor_command("export", "absent", "--output", record_file, "--monitor", monitor.address).returncode == 2
    assert record_file.read_text() == before
