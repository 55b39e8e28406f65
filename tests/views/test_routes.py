import json
from urllib.error import HTTPError
from urllib.request import Request

import pytest

from monitor_service import EmbeddedMonitor, EventBatch, MonitorClient
from monitor_service.rule.history import thin
from monitor_service.server.web import run_detail
from testbed.calls import fetch
from testbed.streams import CONFIG, full_record
from tests.views.states import send


def get(monitor, route, method="GET", **headers):
    try:
        response = fetch(Request(f"http://{monitor.http_address}{route}", headers=headers, method=method))
    except HTTPError as error:
        response = error
    with response:
        return response.status, response.read().decode(), response.headers


def test_a_poll_is_empty_until_the_run_changes(monitor, client):
    send(client, "run", CONFIG, full_record(1000))
    for change in (
        lambda: send(client, "run", CONFIG, EventBatch([0.1], [0], [10**9])),
        lambda: client.cancel_run("run"),
    ):
        route = "/api/run?name=run&seen=" + json.loads(get(monitor, "/api/run?name=run")[1])["version"]
        assert get(monitor, route)[:2] == (204, "")
        change()
        assert get(monitor, route)[0] == 200


def test_a_replica_draws_another_ones_run_as_plot_does(postgres):
    url = postgres.new_database()
    with (
        EmbeddedMonitor(store=url) as first,
        EmbeddedMonitor(store=url, http="127.0.0.1:0") as second,
        MonitorClient(first.address) as client,
    ):
        record = full_record(50_000)
        for part in (record[:8000], record[8000:]):
            send(client, "run", CONFIG, part)
            expected = run_detail(client.get_run("run", detail=True), thin(client.read_checkpoints("run")))
            assert (
                json.loads(get(second, "/api/run?name=run")[1])["charts"] == json.loads(json.dumps(expected))["charts"]
            )
        client.delete_run("run")
        assert get(second, "/api/run?name=run")[0] == 404


@pytest.mark.parametrize(
    ("route", "status"),
    [("/api/run", 400), ("/api/run?name=%00", 400), ("/api/run?name=%ff", 404), ("/api/runs?after=%0a", 400)],
)
def test_a_bad_query_gets_one_line(monitor, route, status):
    code, text, _ = get(monitor, route)
    assert (code, text.count("\n")) == (status, 1)


def test_the_page_is_read_only_and_under_a_content_policy(monitor):
    assert "default-src 'none'" in get(monitor, "/")[2]["Content-Security-Policy"]
    assert [get(monitor, "/api/runs", method)[0] for method in ("POST", "DELETE")] == [501, 501]
    assert get(monitor, "/static/../page.py")[0] == 404


def test_with_no_token_a_name_that_another_site_could_own_is_refused(monitor):
    for route in ("/", "/api/runs", "/metrics"):
        for host in ("site.example:9464", "localhost.site.example", "127.0.0.1.site.example", "[", ""):
            assert get(monitor, route, Host=host)[0] == 403
        for host in ("localhost:8000", "LOCALHOST", "127.0.0.1:9464", "[::1]:9464"):
            assert get(monitor, route, Host=host)[0] == 200
    assert get(monitor, "/healthz", Host="site.example")[0] == 200
