import json
import math

import numpy as np
import pytest

from monitor_service.report.charts import charts
from monitor_service.report.drawing import linear_axis, log_axis
from monitor_service.report.words import banner, gauge
from monitor_service.rule.history import thin
from testbed.streams import offline
from tests.views.states import STATES


def drawn(state):
    config, record, _ = STATES[state]
    rule = offline(config, record)
    return rule, {chart.name: chart for chart in charts(rule.with_detail(rule.status), config, thin(rule.checkpoints))}


def points(chart, label):
    return np.concatenate(next(mark.paths for mark in chart.marks if mark.label.startswith(label)))


@pytest.mark.parametrize("state", STATES)
def test_every_state_has_a_verdict_and_finite_charts(state):
    rule, found = drawn(state)
    assert banner(rule.status, rule.config).sentence.startswith(STATES[state][2])
    assert ("depth" in found) == (rule.config.kind == "ensemble")
    json.dumps(found, allow_nan=False)
    for axis in (axis for chart in found.values() if chart.marks for axis in (chart.x, chart.y)):
        assert len({text for _, text in axis.ticks}) == len(axis.ticks) >= 2


@pytest.mark.parametrize("state", ["converged", "box", "volume"])
def test_the_gauge_is_within_its_limit_just_where_the_rule_passes(state):
    rule, _ = drawn(state)
    readings = [gauge(point, rule.config) for point in rule.checkpoints]
    assert [reading.value <= reading.limit for reading in readings] == [point.passed for point in rule.checkpoints]


@pytest.mark.parametrize("state", ["collecting", "off-target", "ensemble"])
def test_the_ellipses_reach_the_outer_radius_and_the_tolerance(state):
    rule, found = drawn(state)
    point = rule.status.checkpoint
    metric = np.linalg.inv(point.marginal_covariance)
    region, allowed = (
        np.sqrt(np.einsum("ni,ij,nj->n", path, metric, path))
        for path in (points(found["region"], label) for label in ("95%", "Tolerance"))
    )
    assert region.max() == pytest.approx(point.outer_radius, rel=3e-3)
    assert allowed == pytest.approx(rule.config.tolerance)


def test_the_mirror_image_is_the_record_reflected_about_the_center():
    histogram = drawn("off-target")[1]["histogram"]
    record, mirror = (points(histogram, label) for label in ("Record", "Mirror"))
    means = [np.average(outline[:, 0], weights=outline[:, 1]) for outline in (record, mirror)]
    assert means == pytest.approx([0.5, -1.5], abs=0.03)


def test_a_thinned_curve_ends_at_the_latest_checkpoint_and_a_huge_start_is_cut_off():
    rule, found = drawn("time-uniform")
    curve, latest = points(found["history"], "R_Λ"), rule.status.checkpoint
    assert len(curve) < len(rule.checkpoints) / 2
    assert tuple(curve[-1]) == (latest.events, latest.outer_radius)
    assert found["history"].y.high < 10 < curve[0, 1]


@pytest.mark.parametrize("values", [(0, 0), (5, 5), (1e9, 1e9 + 0.01), (-3e-200, 1e-200), (-1e120, 4e119)])
def test_a_linear_axis_covers_awkward_values_with_distinct_ticks(values):
    axis = linear_axis("", values)
    assert axis.low < min(values) <= max(values) < axis.high
    assert len({text for _, text in axis.ticks}) == len(axis.ticks) >= 2


@pytest.mark.parametrize("values", [(400, 400), (1e-320, 1), (0.02, 1e308)])
def test_a_log_axis_stays_finite(values):
    axis = log_axis("", values)
    assert 0 < axis.low < axis.ticks[0][0] < axis.high < math.inf
