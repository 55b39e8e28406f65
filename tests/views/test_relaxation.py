"""A relaxation on the wire, in JSON, in the report, in the metrics and in its chart."""

import json
import math
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from monitor_service import Relaxation, RunConfig, RunInfo, Status
from monitor_service.cli.exits import status_json
from monitor_service.model.relaxation import Decay, DepthForError, GapPoint, Interval, NoFit
from monitor_service.report.drawing import Chart, Mark, linear_axis
from monitor_service.report.figure import draw
from monitor_service.report.relaxation import gap_chart
from monitor_service.report.rows import describe
from monitor_service.server.run_metrics import RunCollector
from monitor_service.wire.messages import (
    config_from_wire,
    config_to_wire,
    status_from_bytes,
    status_to_bytes,
    status_to_wire,
)
from testbed.held import flowing_shots
from testbed.streams import TWO_STARTS, offline
from tests.views.states import relaxing_shots

# The gap is exp(-t / 100), known to ± 0.01. The time is known to ± 10.
TIME = 100.0, 100 / math.exp(0.1), 100 * math.exp(0.1)
DEPTHS = [25, 50, 100, 200, 400, 600, 1600, 6400, 25_600]
CURVE = tuple(GapPoint(t, *(math.exp(-t / 100) + np.array([0, -0.01, 0.01])).tolist()) for t in DEPTHS)
ROWS = tuple(DepthForError(error, *(-time * math.log(error) for time in TIME)) for error in (0.6, 0.05, 0.01, 0.001))
DECAY = Decay(50, Interval(*TIME), ROWS, 0.5)
FITTED = Relaxation(("hot", "cold"), "energy", fit=DECAY, curve=CURVE)
UNFITTED = replace(FITTED, fit=None, reason="weak_signal")
EXACT_DEPTHS = {error: -100 * math.log(error) for error in (0.05, 0.01, 0.001)}


@pytest.mark.parametrize(
    "relaxation", [None, FITTED, UNFITTED, replace(FITTED, starts=("",), slower=("m",)), Relaxation((), "", "new")]
)
def test_it_survives_the_wire(relaxation):
    status = Status(relaxation=relaxation)
    assert status_from_bytes(status_to_bytes(status)) == status


def test_the_precisions_survive_the_wire():
    config = TWO_STARTS.replace(relaxation_precision=0.1, observable_precision="mz=0.01,energy=0.02")
    assert config_to_wire(config).observable_precision == {"energy": 0.02, "mz": 0.01}
    assert config_from_wire(config_to_wire(config)) == config


def test_another_language_needs_no_arithmetic():
    status = offline(*relaxing_shots()).status
    fit = status_to_wire(status).relaxation.fit
    document = json.loads(json.dumps(status_json(status), allow_nan=False))["relaxation"]["fit"]
    assert fit.time.value == document["time"]["value"] == pytest.approx(4, rel=0.1)
    for depths in ({d.error: d.value for d in fit.depths}, {d["error"]: d["value"] for d in document["depths"]}):
        assert [depths[error] for error in EXACT_DEPTHS] == pytest.approx(-4 * np.log([*EXACT_DEPTHS]), rel=0.1)
    assert not status_to_wire(Status(relaxation=UNFITTED)).relaxation.HasField("fit")


def test_one_start_is_not_said_to_be_forgotten_or_compared():
    rng, config = np.random.default_rng(0), RunConfig(goal="steady")
    status = offline(config, flowing_shots(1000, -np.exp(-np.arange(64) / 4), 0.1, rng)).status
    rows = dict(describe(status, config))
    assert rows["Verdict"] == "stop, steady: the sampler has settled, as far as one start can show"
    assert "between the starts" not in rows["Tested"]
    assert "5%" in rows["Tolerance"]


@pytest.mark.parametrize(
    ("relaxation", "phrase"),
    [
        (
            FITTED,
            "100.0 (90.5 to 110.5) steps, a fit to the gap in energy between hot and cold; a slower mode too faint",
        ),
        (FITTED, "300 (271 to 331) for 5%, 461 (417 to 509) for 1%, 691 (625 to 763) for 0.1%"),
        (replace(FITTED, slower=("m", "n")), "m, n relax more slowly"),
        (replace(FITTED, starts=("",), basis="current"), "the sum of ω still to come from where the one start settles"),
        (UNFITTED, "more shots would help"),
        (replace(UNFITTED, reason="from_the_future"), "(from_the_future)"),
        *((replace(UNFITTED, reason=reason), "no fit, since") for reason in NoFit),
    ],
)
def test_the_report_says(relaxation, phrase):
    status = Status(relaxation=relaxation)
    assert phrase in str(status)
    assert phrase in status._repr_html_()


def metrics(relaxation):
    now, status = datetime.now(UTC), Status(relaxation=relaxation)
    run = RunInfo(name="r", id="1", config=TWO_STARTS, tags={}, created_at=now, last_event_at=None, status=status)
    samples = (sample for family in RunCollector(lambda: [run]).collect() for sample in family.samples)
    return {
        (sample.name.removeprefix("gibbs_monitor_relaxation_"), *list(sample.labels.values())[1:]): sample.value
        for sample in samples
        if "relaxation" in sample.name
    }


def test_metrics_have_only_what_is_defined():
    assert metrics(None) == {}
    assert metrics(UNFITTED) == {("no_fit", "weak_signal"): 1}
    found = metrics(replace(FITTED, slower=("m",)))
    assert len(found) == 3 + 9 + 1
    assert found["time_steps", "high"] == pytest.approx(100 * math.exp(0.1))
    assert found["depth_steps", "estimate", "0.001"] == pytest.approx(EXACT_DEPTHS[0.001])


def path(chart, label):
    return np.array(next(mark.paths[0] for mark in chart.marks if mark.label.startswith(label)))


def test_the_chart_has_the_fit_and_upper_limits_and_leaves_the_deep_noise_out():
    chart = gap_chart(FITTED)
    line = path(chart, "Fit")
    assert line[0, 0] == pytest.approx(-100 * math.log(0.6))
    assert line[:, 1] == pytest.approx(np.exp(-line[:, 0] / 100))
    assert path(chart, "Gap")[:, 0].tolist() == DEPTHS[:5]
    assert path(chart, "Upper limit").tolist() == [[600, CURVE[5].high]]
    assert EXACT_DEPTHS[0.001] < chart.x.high < 1000
    assert "depth 25,600, with a clear gap at none" in chart.caption


def test_a_chart_with_no_fit_gives_the_reason_and_shows_a_gap_that_changes_sign():
    negative = (GapPoint(depth, -0.2, -0.3, -0.1) for depth in (40_000, 50_000))
    chart = gap_chart(replace(UNFITTED, curve=(*CURVE, *negative)))
    assert chart.title.endswith("no fit: weak signal")
    assert path(chart, "Size of a gap below 0").tolist() == [[40_000, 0.2], [50_000, 0.2]]
    assert gap_chart(replace(UNFITTED, curve=())).x is None
    assert draw([chart, gap_chart(FITTED)], "").as_bytes("svg")


def test_an_upright_line_does_not_cross_the_legend():
    axis = linear_axis("", [0, 1], margin=0)
    crowd = [(across, up) for across in np.linspace(0, 0.45, 9) for up in np.linspace(0, 1, 9)]
    marks = [Mark("dots", "record", "Crowd", [crowd]), Mark("dashes", "aside", "Line", [[(0.9, 0), (0.9, 1)]])]
    marks.append(Mark("dots", "record", "", [[(0.5, up) for up in np.linspace(0, 1, 9)]]))
    figure = draw([Chart("chart", "", "", axis, axis, marks)], "")
    figure.draw_without_rendering()
    (panel,) = figure.axes
    assert panel.get_legend().get_window_extent().transformed(panel.transData.inverted()).x1 < 0.9
