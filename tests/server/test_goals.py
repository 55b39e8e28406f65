"""Starts and energies on their way through the wire, the stores, the spool and files."""

import json

import numpy as np
import pytest

from monitor_service import (
    EmbeddedMonitor,
    EnsembleRule,
    InvalidInputError,
    MonitorClient,
    UnsupportedError,
    check_record,
    export_run,
    plot_run,
    read_config,
    read_record,
    write_config,
)
from testbed.calls import fetch
from testbed.processes import run_command
from testbed.streams import HOSTILE_START, TWO_STARTS, same_groups, stored, two_start_shots

RECORD = two_start_shots(300)
EXPECTED = EnsembleRule(TWO_STARTS).push(RECORD)


def fill(client, name="run"):
    with client.open_run(name, TWO_STARTS, batch_events=700) as run:
        run.record_batch(RECORD)
    return run.status


def test_a_store_gives_back_every_column_and_the_same_status(store_place):
    with EmbeddedMonitor(store=store_place) as monitor, MonitorClient(monitor.address) as client:
        assert fill(client) == EXPECTED
    with EmbeddedMonitor(store=store_place) as monitor, MonitorClient(monitor.address) as client:
        assert (client.get_run("run").status, client.get_run("run").config) == (EXPECTED, TWO_STARTS)
        assert same_groups(stored(client, "run"), RECORD)
    assert (EXPECTED.energy.basis, EXPECTED.temperature is None) == ("measured", False)


def test_an_export_checks_to_the_same_status(client, tmp_path):
    fill(client)
    with (tmp_path / "run.csv").open("w", encoding="utf-8") as file:
        export_run(client, "run", file)
    write_config(TWO_STARTS, tmp_path / "run.json")
    assert same_groups(read_record(tmp_path / "run.csv"), RECORD)
    assert check_record(tmp_path / "run.csv", read_config(tmp_path / "run.json")) == EXPECTED
    done = run_command("gibbs-monitor", "check", tmp_path / "run.csv", "--config", tmp_path / "run.json", "--json")
    assert json.loads(done.stdout)["temperature"]["beta"] == EXPECTED.temperature.beta


def test_groups_that_waited_in_the_spool_arrive_whole(server):
    with MonitorClient(server.address, patience=0.3) as client:
        run = client.open_run("run", TWO_STARTS)
        server.kill()
        run.record_batch(RECORD)
        with pytest.raises(Exception, match="spool"):
            run.close()
    server.start()
    with MonitorClient(server.address) as client:
        client.send_unsent()
        assert same_groups(stored(client, "run"), RECORD)


@pytest.mark.parametrize("change", [{"start": "warm"}, {"energy": None}])
def test_a_bad_group_stores_nothing(client, change):
    fill(client)
    with (
        pytest.raises(InvalidInputError, match=next(iter(change))),
        client.open_run("run", TWO_STARTS, source="b") as run,
    ):
        run.record_batch(RECORD[:5].replace(**change))
    assert same_groups(stored(client, "run"), RECORD)


def test_a_start_name_stays_text_in_metrics_the_page_and_figures(monitor, client):
    fill(client)
    with fetch(f"http://{monitor.http_address}/metrics") as response:
        metrics = response.read().decode()
    assert f'gibbs_monitor_beta{{bound="estimate",run="run"}} {EXPECTED.temperature.beta}' in metrics
    assert 'start="<b>$c\\"o,ld$"' in metrics
    with fetch(f"http://{monitor.http_address}/api/run?name=run") as response:
        charts = json.load(response)["charts"]
    assert [chart["name"] for chart in charts[:2]] == ["temperature", "energy"]
    (dots,) = [mark["paths"][0] for mark in charts[1]["marks"] if mark["label"] == f"From {HOSTILE_START}"]
    assert dots[-1][1] == pytest.approx(np.mean(RECORD.energy[RECORD.start == HOSTILE_START]), abs=0.05)
    assert plot_run("run", client=client).as_bytes("png")


def test_the_released_server_is_refused_a_goal_and_keeps_no_run(release, tmp_path):
    with release.server(tmp_path / "old.db", tmp_path / "old.log") as old, MonitorClient(old.address) as client:
        with pytest.raises(UnsupportedError, match="upgrade"):
            client.open_run("run", TWO_STARTS)
        assert list(client.list_runs()) == []
