"""The page in a real browser."""

import os
import sqlite3
from contextlib import closing

import pytest

from monitor_service import Credentials, MonitorClient
from testbed.processes import ServerProcess
from testbed.streams import CONFIG, full_record
from tests.views.browser import chromium
from tests.views.states import STATES, relaxing_shots, send

MARKUP = '<img src=x onerror="document.title=1"></script> R_Λ &amp; #?/+%' + "w" * 120
TOKEN = "writer-0123456789abcdef"


@pytest.fixture(scope="module")
def started():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(started):
    started.open("about:blank")
    started.errors()
    started.emulate(360, 740)
    return started


def fits(browser):
    return browser.evaluate("document.documentElement.scrollWidth") <= 360


def follow(browser, selector):
    browser.open(browser.evaluate(f"document.querySelector('{selector}').href"))


@pytest.mark.parametrize("state", ["empty", "constant", "off-target", "huge", "ensemble"])
def test_a_state_is_drawn_on_a_phone_without_errors(browser, monitor, client, state):
    config, record, sentence = STATES[state]
    send(client, state, config, record)
    browser.open(f"http://{monitor.http_address}/?run={state}")
    browser.wait_for(".sentence", sentence)
    assert len(browser.texts(".card > svg")) == {"empty": 0, "constant": 1, "ensemble": 4}.get(state, 3)
    assert len(browser.texts(".warning")) == len(client.get_run(state).status.warnings)
    assert fits(browser)
    assert browser.errors() == []


def test_a_relaxation_is_drawn_with_its_fit_and_its_upper_limits(browser, monitor, client):
    send(client, "run", *relaxing_shots())
    browser.open(f"http://{monitor.http_address}/?run=run")
    browser.wait_for("dd", "m relaxes more slowly")
    browser.wait_for(".legend li", "Fit: time")
    assert browser.evaluate("document.querySelector('.card > svg .limits').getBBox().height") > 0
    assert fits(browser)
    assert browser.errors() == []


def test_markup_in_a_name_and_tags_is_only_text(browser, monitor, client):
    send(client, MARKUP, CONFIG, full_record(500), tags={"<b>key</b>": MARKUP})
    browser.open(f"http://{monitor.http_address}/")
    browser.wait_for("td a", MARKUP)
    assert fits(browser)
    follow(browser, "td a")
    browser.wait_for("h1", MARKUP)
    assert (browser.texts("dt")[-1], browser.texts("dd")[-1]) == ("<b>key</b>", MARKUP)
    assert browser.texts("main img, main b, main script") == browser.errors() == []
    assert fits(browser)


def test_a_long_list_comes_in_pages(browser, monitor, client):
    names = [f"run-{number:02}" for number in range(52)]
    for name in names:
        send(client, name, CONFIG, ())
    browser.open(f"http://{monitor.http_address}/")
    browser.wait_for("nav a", "Next")
    first = browser.texts("td a")
    follow(browser, "nav a")
    browser.wait_for("nav a", "First")
    assert (first, browser.texts("td a"), browser.texts("nav a")) == (names[:50], names[50:], ["First page"])


def test_behind_a_token_it_follows_a_run_through_a_lost_server_to_its_deletion(browser, tmp_path):
    record, config = full_record(5000), CONFIG.replace(tolerance=0.1)
    with (
        ServerProcess(tmp_path / "runs.db", env=os.environ | {"GIBBS_MONITOR_WRITE_TOKEN": TOKEN}) as server,
        MonitorClient(server.address, credentials=Credentials(token=TOKEN)) as client,
    ):
        browser.open(f"http://anyone:{TOKEN}@{server.http_address}/?run=run")
        browser.wait_for("#notice", "There is no run")
        send(client, "run", config, record[:500])
        browser.wait_for("dd", "500 events")
        send(client, "run", config, record[500:])
        browser.wait_for(".sentence", "Converged")
        server.kill()
        browser.wait_for("#notice", "Lost the monitor")
        assert "Converged" in browser.texts(".sentence")[0]
        server.start()
        browser.wait_for("#link", "Live")
        assert browser.texts("#notice:not([hidden])") == []
        client.delete_run("run")
        browser.wait_for("#notice", "has been deleted")


def test_it_says_why_the_monitor_will_not_answer(browser, tmp_path):
    environment = os.environ | {"GIBBS_MONITOR_WRITE_TOKEN": TOKEN}
    with (
        ServerProcess(tmp_path / "runs.db", env=environment) as server,
        MonitorClient(server.address, credentials=Credentials(token=TOKEN)) as client,
    ):
        send(client, "run", CONFIG, full_record(500))
        browser.open(f"http://anyone:{TOKEN}@{server.http_address}/?run=run")
        browser.wait_for("dd", "500 events")
        server.kill()
        with closing(sqlite3.connect(server.store)) as store, store:
            store.execute("UPDATE entries SET payload = x'00'")
        server.start()
        browser.wait_for("#notice", "damaged")
        server.kill()
        environment["GIBBS_MONITOR_WRITE_TOKEN"] = TOKEN[::-1]
        server.start()
        browser.wait_for("#notice", "no longer takes this token")
