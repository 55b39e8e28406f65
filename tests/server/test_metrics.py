import math
import re
from pathlib import Path
from urllib.error import HTTPError

import pytest

from monitor_service import EventBatch
from monitor_service.v1 import monitor_pb2 as pb
from testbed.calls import fetch, refused, scrape
from testbed.streams import CONFIG, full_record


def feed(client, name, batch, config=CONFIG):
    with client.open_run(name, config) as run:
        run.record_batch(batch)
    return client.get_run(name)


def test_a_runs_series_match_its_status(monitor, client):
    name = 'a "quoted\\" {name}, ω'
    info = feed(client, name, full_record(2000))
    point, metrics = info.status.checkpoint, scrape(monitor.http_address)
    expected = {
        ("outer_radius", name): point.outer_radius,
        ("tolerance", name): 0.02,
        ("distance", name): point.distance,
        ("mess", name): point.mess,
        ("moment", "first", name): point.mean[0],
        ("moment", "third", name): point.mean[1],
        ("moment_target", "first", name): -0.5,
        ("moment_target", "third", name): 0,
        ("condition_number", "marginal", name): point.marginal_condition,
        ("condition_number", "long_run", name): point.long_run_condition,
        ("events_total", name): 2000,
        ("acceptance_rate", name): 2000 / info.status.steps,
        ("decision", name): 0,
        ("reason", "collecting", name): 1,
        ("warnings", name): 0,
        ("last_event_timestamp_seconds", name): info.last_event_at.timestamp(),
    }
    assert {key: metrics[key] for key in expected} == expected
    client.cancel_run(name)
    assert scrape(monitor.http_address)["decision", name] == 1
    client.delete_run(name)
    assert not any(name in key for key in scrape(monitor.http_address))


def test_what_is_undefined_has_no_series(monitor, client):
    feed(client, "new", EventBatch())
    feed(client, "flat", EventBatch([1.0] * 1000))
    metrics = scrape(monitor.http_address)
    assert metrics["warning", "degenerate", "flat"] == 1
    assert not {key[0] for key in metrics} & {"outer_radius", "mess", "acceptance_rate", "condition_number"}
    assert ("last_event_timestamp_seconds", "new") not in metrics
    assert all(math.isfinite(value) for value in metrics.values())


def test_requests_refusals_and_commits_are_counted(monitor, client, stub):
    feed(client, "run", full_record(10))
    refused(stub.PushEvents, pb.PushEventsRequest(name="run", first_index=99))
    metrics = scrape(monitor.http_address)
    assert metrics["requests_total", "OK", "PushEvents"] == metrics["requests_total", "OUT_OF_RANGE", "PushEvents"] == 1
    assert metrics["request_duration_seconds_count", "PushEvents"] == 2
    assert (metrics["refusals_total", "gap"], metrics["refusals_total", "contradiction"]) == (1, 0)
    assert metrics["commit_duration_seconds_count",] == 1


def test_the_docs_list_every_metric(monitor, client):
    feed(client, "run", full_record(10))
    with fetch(f"http://{monitor.http_address}/metrics") as response:
        served = set(re.findall(r"# TYPE gibbs_monitor_(\w+)", response.read().decode()))
    listed = set(re.findall(r"`(\w+)`", (Path(__file__).parents[2] / "docs/reference/metrics.md").read_text()))
    assert {name for name in served - listed if not name.endswith("_created")} == set()


def test_other_routes(monitor):
    with fetch(f"http://{monitor.http_address}/healthz") as response:
        assert response.read() == b"ok\n"
    with pytest.raises(HTTPError, match="404"):
        fetch(f"http://{monitor.http_address}/absent")
