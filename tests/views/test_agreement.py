"""The page, the charts and the rows agree with the verdict."""

from dataclasses import replace

import numpy as np
import pytest

from monitor_service import EnsembleRule, GroupBatch, RunConfig
from monitor_service.limits import MAX_STARTS
from monitor_service.report import words
from monitor_service.report.charts import charts
from monitor_service.report.rows import describe, tables
from testbed.held import SETTINGS, flowing_shots, thermal_shots
from testbed.streams import offline
from tests.views.states import STATES


def shown(config, record):
    rule = offline(config, record)
    status = rule.with_detail(rule.status)
    return status, {chart.name: chart for chart in charts(status, config, ())}


def held_apart(starts, shots):
    """A sampler at rest, in which start k stays at the energy -k."""
    rng, names = np.random.default_rng(0), [f"s{k}" for k in range(starts)]
    parts = [
        flowing_shots(shots, np.zeros(16), 0.05, rng).replace(
            start=name, energy=rng.normal(-k, 0.1, shots), observables={"m": rng.normal(k / starts, 0.1, shots)}
        )
        for _ in range(4)
        for k, name in enumerate(names)
    ]
    return RunConfig(goal="steady", starts={name: -k for k, name in enumerate(names)}), GroupBatch.join(parts)


@pytest.mark.parametrize("part", [7, 1500])
def test_a_converged_ensembles_histogram_leaves_out_the_early_steps(part):
    config, record, _ = STATES["ensemble"]
    rule = EnsembleRule(config)
    for first in range(0, len(record), part):
        rule.add(record[first : first + part])
    status = rule.with_detail(rule.status)
    histogram, late = status.histogram, record.omega[record.step > status.sufficient_depth // 2]
    edges = histogram.center + histogram.bin_width * (np.arange(len(histogram.counts) + 1) - len(histogram.counts) / 2)
    assert [histogram.below, *histogram.counts, histogram.above] == np.histogram(late, [-99, *edges, 99])[0].tolist()
    assert histogram.after_step == status.sufficient_depth // 2 > 0


def test_a_run_with_no_centre_has_no_mirror():
    config, record = held_apart(2, 20)
    status, found = shown(config, record)
    assert [mark.label for mark in found["histogram"].marks] == ["Record after step 8"]
    assert list(tables(status, config))[-1][0] == ("ω", "EVENTS AFTER STEP 8")


def test_a_trapped_run_gives_the_value_of_each_start():
    config, record = held_apart(2, 100)
    status = replace(offline(config, record).status, reason="trapped")
    first, second = (words.interval_phrase(reading.energy) for reading in status.rungs[-1].readings)
    for text in (words.headline(status), words.standing(status, config), dict(describe(status, config))["Energy"]):
        assert f"{first} from s0, {second} from s1" in text


def test_every_start_has_a_colour_of_its_own():
    _, found = shown(*held_apart(MAX_STARTS, 20))
    marks = [mark for mark in found["observable:m"].marks if mark.label.startswith("From")]
    assert len({(mark.role, mark.colour) for mark in marks}) == MAX_STARTS


def test_a_label_that_cannot_be_read_is_named():
    rng = np.random.default_rng(0)
    record = thermal_shots(500, 8, 1.0, rng)
    config = RunConfig(**SETTINGS, kind="ensemble", goal="temperature", labels=("a", "b", "c", "silent"))
    status, _ = shown(config, record.replace(label=rng.integers(3, size=len(record.omega))))
    first, *others = status.label_readings
    chart = charts(replace(status, label_readings=(replace(first, temperature=None), *others)), config, ())[-1]
    assert chart.marks[-1].label == "Not read: a, silent"
    assert "a, silent" in chart.caption
