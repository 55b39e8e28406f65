import json
import signal
from contextlib import suppress

import pytest

from monitor_service import UnknownRunError
from monitor_service.records.writer import write_record
from testbed.processes import run_command, running, wait_for
from testbed.streams import CONFIG, ENSEMBLE, columns, full_record, offline, shots, stored

RECORD = full_record(3000)
LINES = ["omega,label,step\n", *(f"{o!r},{a},{s}\n" for o, a, s in zip(*columns(RECORD), strict=True))]
RULE = ("--beta", 1, "--sigma-e", 1, "--tolerance", 0.1, "--json")


@pytest.fixture
def push(monitor):
    return ("gibbs-monitor", "push", "--monitor", monitor.address, "--run", "run", *RULE)


def events(client):
    with suppress(UnknownRunError):
        return client.get_run("run").status.events


def test_standard_input_then_export_then_check_give_one_status(monitor, push, tmp_path):
    pushed = run_command(*push, "-", "--burn-in", 7, input="".join(LINES))
    saving = ("--output", tmp_path / "out.csv", "--save-config", tmp_path / "rule.json", "--monitor", monitor.address)
    run_command("gibbs-monitor", "export", "run", *saving)
    checked = run_command("gibbs-monitor", "check", tmp_path / "out.csv", "--config", tmp_path / "rule.json", "--json")
    assert (pushed.returncode, checked.returncode) == (0, 0)
    assert json.loads(pushed.stdout) == json.loads(checked.stdout) | {"name": "run"}


def test_a_file_that_is_broken_at_its_end_stores_nothing(client, push, tmp_path):
    (tmp_path / "record.csv").write_text("omega\n" + "0.123456789012345\n" * 200_000 + "oops\n")
    done = run_command(*push, tmp_path / "record.csv")
    assert (done.returncode, "line 200002" in done.stderr, events(client)) == (2, True, None)


def test_each_file_of_an_ensemble_counts_once(client, push, tmp_path):
    for name, seed in (("a.csv", 0), ("b.csv", 1), ("a.csv", 0)):
        with (tmp_path / name).open("w") as file:
            write_record(file, [shots(100, seed=seed)], with_steps_done=False)
        run_command(*push, tmp_path / name, "--depth", 64)
    assert (client.get_run("run").config, len(stored(client, "run"))) == (ENSEMBLE, 200)


def test_follow_waits_for_half_a_line_resumes_and_ends_at_the_stop(client, push, tmp_path):
    path, text = tmp_path / "growing.csv", "".join(LINES)
    cut = len("".join(LINES[:3])) + len(LINES[3]) - 2
    arguments = (*push, path, "--follow")
    with running(*arguments) as first, path.open("w") as file:
        print(text[:cut], end="", file=file, flush=True)
        wait_for(lambda: events(client) == 2)
        first.send_signal(signal.SIGINT)
        assert (first.wait(30), events(client)) == (3, 2)
        with running(*arguments) as second:
            print(text[cut : cut + 5000], end="", file=file, flush=True)
            wait_for(lambda: events(client) > 100)
            print(text[cut + 5000 :], end="", file=file, flush=True)
            assert second.wait(30) == 0
    held = stored(client, "run")
    assert columns(held) == columns(RECORD[: len(held)])
    assert client.get_run("run").status.checkpoint == offline(CONFIG.replace(tolerance=0.1), RECORD).status.checkpoint


def test_follow_refuses_a_file_that_starts_over(client, push, tmp_path):
    path = tmp_path / "growing.csv"
    path.write_text("".join(LINES[:100]))
    with running(*push, path, "--follow") as follower:
        wait_for(lambda: events(client) == 99)
        path.write_text(LINES[0])
        assert (follower.wait(30), "replaced or cut short" in follower.stderr.read()) == (2, True)
