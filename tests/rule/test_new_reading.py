"""A reading that the package does not know goes everywhere, for one class and one line."""

import numpy as np
import pytest

from monitor_service import EnsembleRule, GroupBatch, RunConfig, plot_run
from monitor_service.model.goals import Check
from monitor_service.rule.goals.panel import Panel
from monitor_service.rule.readings import METERS
from monitor_service.rule.readings.meter import Meter, Series
from testbed.calls import scrape
from testbed.held import flowing_shots

CONFIG = RunConfig(goal="steady", starts="hot,cold", base_depth=16)


class Power(Meter):
    name = "power $1"
    description = "the sum of ω² in a step"
    columns = 1

    def of_events(self, omega):
        return omega[:, None] ** 2

    def read(self, sums):
        value, error, units = per_shot = sums.in_window.at((..., 0)).only(sums.counts.has_groups)
        means = per_shot._make((value / sums.counts.steps, error / sums.counts.steps, units))
        return Series(self.config, sums, means, target=0.25)


@pytest.fixture(autouse=True)
def _registered():
    METERS.append(Power)
    yield
    METERS.remove(Power)


def record(cold_noise=0.5):
    """The currents agree from the second step on. The power is then the square of the noise."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(40):
        for start, first, noise in (("hot", -3.0, 0.5), ("cold", 3.0, cold_noise)):
            parts.append(flowing_shots(50, np.array([first] + [0.0] * 15), noise, rng).replace(start=start))
    return GroupBatch.join(parts)


def test_it_reaches_the_status_the_wire_the_text_a_chart_and_the_metrics(monitor, client):
    rule = EnsembleRule(CONFIG)
    status = rule.push(record())
    power = status.observables[Power.name]
    assert (status.reason, power.low < 0.25 < power.high, power.high - power.low < 0.2) == ("steady", True, True)
    assert [start.observables[Power.name].value for start in status.rungs[0].readings] == pytest.approx([9.25] * 2, 0.1)

    with client.open_run("run", CONFIG) as run:
        run.record_batch(record())
    assert client.get_run("run").status == status
    assert f"power $1          {power.value:.3f} ± " in str(status)
    assert "power $1</td>" in status._repr_html_()

    (panel,) = plot_run("run", client=client, views=["observable:power $1"]).axes
    assert panel.get_title(loc="left") == r"power \$1 against depth"
    drawn = {height for line in panel.lines for height in line.get_ydata()}
    assert status.rungs[-1].readings[0].observables[Power.name].value in drawn

    metrics = scrape(monitor.http_address)
    assert metrics["observable", "estimate", Power.name, "run"] == power.value
    assert metrics["rung_observable", "1", Power.name, "run", "hot"] == pytest.approx(9.25, 0.1)


def test_it_is_compared_between_the_starts_with_no_code_of_its_own():
    status = EnsembleRule(CONFIG).push(record(cold_noise=1.5))
    assert status.reason == "trapped"
    assert any("'power $1' is" in warning.message for warning in status.warnings)


def test_each_comparison_can_be_made_on_it():
    rule = EnsembleRule(CONFIG, scheduled=False)
    rule.add(record())
    rule.evaluate()
    panel = Panel(CONFIG, 5, rule._readings.survey(), None)
    passes = {name: panel.test(Check(name, Power.name)).passes.tolist() for name in ("at_target", "same", "level")}
    # The first rung has the power 9.25, and the others 0.25. Nothing has a scale until the second.
    assert passes == {
        "at_target": [False, True, True, True, True],
        "same": [False, True, True, True, True],
        "level": [False, True, True, True, True],
    }
    assert panel.test(Check("at_target", Power.name)).fails.tolist() == [True, False, False, False, False]
