"""The dashboards and alerts, against real Prometheus. A misspelt metric is an empty success, so data is required."""

import json
import math
import re
import secrets
import shutil
import time
from contextlib import suppress
from urllib.error import HTTPError
from urllib.parse import urlencode

import numpy as np
import pytest
import yaml

from deploy.grafana.generate import FOLDER, rendered
from monitor_service import Credentials, EventBatch, MonitorClient, RunConfig
from sampler_adapters import run_sampler
from testbed.calls import fetch
from testbed.held import flowing_shots
from testbed.processes import ServerProcess, free_port, needs, wait_for
from testbed.streams import CONFIG, ENSEMBLE, OBSERVED, full_record, observed_shots, shots
from testbed.systems import TRAPPED, lattice
from tests.deploy.programs import DEPLOY, listening, succeeds
from tests.views.states import relaxing_shots

CHAIN = 'β=1 "a\\b" it\'s {x}|.* $y `z`'
RUNS = (CHAIN, "ensemble", "finished ensemble", "hot", "two starts", "noisy", "alike", "relaxing")


def queries(name):
    for panel in json.loads((FOLDER / name).read_text())["panels"]:
        for target in panel.get("targets", ()):
            yield panel["title"], target["expr"]


def interpolate(query, run):
    """As Grafana does it."""
    encoded = re.sub(r"[^\w.~-]", lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), run, flags=re.A)
    return query.replace("$__rate_interval", "5m").replace("${run:percentencode}", encoded)


@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_dashboards_are_current():
    assert {path.name: path.read_text() for path in FOLDER.iterdir()} == rendered(), "run 'make dashboards'"


def test_each_alert_fires_and_clears_as_its_cases_say():
    succeeds(needs("promtool"), "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_promtool_finds_no_fault_in_the_metrics(monitor, client):
    promtool = needs("promtool")
    for name, config, batch in (("chain", CONFIG, full_record(3000, mean=0.5)), ("shots", ENSEMBLE, shots(200))):
        with client.open_run(name, config) as run:
            run.record_batch(batch)
    with fetch(f"http://{monitor.http_address}/metrics") as response:
        succeeds(promtool, "check", "metrics", input=response.read().decode())


@pytest.fixture
def scraped(tmp_path):
    """A client of a monitor that the shipped configuration scrapes, and a function that asks Prometheus."""
    prometheus, port, token = needs("prometheus"), free_port(), secrets.token_hex(12)
    (tmp_path / "tokens").write_text(f"read {token}\nwrite {token}w")
    (tmp_path / "read-token").write_text(token)
    shutil.copy(DEPLOY / "prometheus/alerts.yml", tmp_path)
    config = (DEPLOY / "prometheus/prometheus.yml").read_text()
    (tmp_path / "prometheus.yml").write_text(re.sub(r"\d+s\b", "500ms", config).replace("/run/secrets/", ""))

    def ask(query):
        with fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': query})}") as response:
            found = json.load(response)["data"]["result"]
        return [series["metric"] for series in found if math.isfinite(float(series["value"][1]))]

    def ready():
        time.sleep(0.2)
        with suppress(HTTPError):
            return len(ask("up == 1")) == 2

    with ServerProcess(tmp_path / "runs.db", "--tokens", tmp_path / "tokens") as server:
        # Scraped twice, it stands for two replicas that serve the same runs.
        targets = [{"targets": [server.http_address], "labels": {"instance": name}} for name in "ab"]
        (tmp_path / "targets.yml").write_text(json.dumps(targets))
        with (
            listening(
                [
                    prometheus,
                    "--config.file=prometheus.yml",
                    "--storage.tsdb.path=data",
                    f"--web.listen-address=127.0.0.1:{port}",
                ],
                port,
                tmp_path / "log",
                cwd=tmp_path,
            ),
            MonitorClient(server.address, credentials=Credentials(token=f"{token}w")) as client,
        ):
            wait_for(ready, 60)
            yield client, ask


def test_every_panel_and_alert_has_data_during_live_runs(scraped):
    client, ask = scraped
    chain, ensemble = client.open_run(CHAIN, CONFIG), client.open_run("ensemble", ENSEMBLE.replace(tolerance=0.02))
    record = full_record(4000)
    for part in range(2):
        chain.record_batch(record[2000 * part : 2000 * (part + 1)])
        ensemble.record_batch(shots(400, seed=part))
        for run in (chain, ensemble):
            events = run.flush().events
            client.get_run(run.info.name)
            # Rates need a scrape before the second part and one after it.
            wait_for(lambda events=events: time.sleep(0.1) or len(ask(f"gibbs_monitor_events_total == {events}")) == 2)
    for name, config, batch in (
        ("finished ensemble", ENSEMBLE, shots(3000)),
        ("hot", CONFIG, full_record(4000, mean=0.5)),
        ("flat", CONFIG, EventBatch([1.0] * 1000)),
        ("relaxing", *relaxing_shots()),
    ):
        with client.open_run(name, config) as run:
            run.record_batch(batch)
    with client.open_run("two starts", OBSERVED) as run:
        run.record_batch(observed_shots(300))
    with client.open_run("alike", RunConfig(goal="steady", starts="a,b")) as run:
        for start in "ab":
            run.record_batch(
                flowing_shots(300, np.ones(8), 0.5, np.random.default_rng(ord(start))).replace(start=start)
            )
    for name, sampler in (("noisy", lattice(4, 0.35, noise=0.1)), ("stuck", TRAPPED["The same, by its ledger"]())):
        run_sampler(sampler, goal="temperature", monitor=client, name=name, seed=0, progress=False)
    wait_for(lambda: time.sleep(0.1) or len(ask('gibbs_monitor_reason{reason="trapped"}')) == 2)

    assert [pair for pair in queries("gibbs-all-runs.json") if not ask(interpolate(pair[1], ""))] == []

    shown = {}
    for title, query in queries("gibbs-run.json"):
        answers = {run: ask(interpolate(query, run)) for run in RUNS}
        assert any(answers.values()), (title, query)
        for run, found in answers.items():
            assert all(labels["run"] == run and "instance" not in labels for labels in found), (title, query)
        shown.setdefault(title, set()).update(run for run in RUNS if answers[run])
    for title in ("R_Λ and the tolerance", "Mean of ω", "Mean of (ω − C)³", "mESS", "Event rate", "Forecast"):
        assert shown[title] >= {CHAIN, "ensemble"}, title

    # promtool's cases make up their series, so only this shows that the alerts name real ones.
    rules = [
        rule
        for group in yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
        for rule in group["rules"]
    ]
    for rule in rules:
        for selector in re.findall(r"(?:gibbs_monitor_\w+|\bup)(?:\{.*?\})?", rule["expr"]):
            assert ask(selector), selector
    holding = {(rule["alert"], labels.get("run")) for rule in rules for labels in ask(rule["expr"])}
    assert holding == {
        ("GibbsRunOffTarget", "hot"),
        ("GibbsRunDegenerate", "flat"),
        ("GibbsRunTrapped", "stuck"),
        ("GibbsRunSettledElsewhere", "noisy"),
        ("GibbsRunBlind", "alike"),
    }
