"""Why a run is not stopping: the forecast, and the warnings about the sampler."""

import numpy as np
import pytest
from scipy.integrate import quad

from monitor_service import EventBatch, RunConfig
from monitor_service.rule.guards.exchange import no_exchange_variance
from testbed.streams import CONFIG, NEVER, codes, full_record, gaussian, offline


def off_target(config, omega):
    status = offline(config, omega).status
    return next(warning for warning in status.warnings if warning.code == "off_target")


@pytest.mark.parametrize(("mean", "flow"), [(-0.75, "out of"), (-0.25, "into")])
def test_off_target_gives_the_implied_beta_and_the_flow(mean, flow):
    warning = off_target(CONFIG, gaussian(20_000, mean=mean))
    assert warning.values["implied_beta"] == pytest.approx(-2 * mean, abs=1.5 * warning.values["implied_beta_error"])
    assert f"{flow} the system" in warning.message
    assert "flipped" not in warning.message


def test_a_flipped_sign_is_named():
    assert "the sign of omega is flipped" in off_target(CONFIG, -gaussian(3000)).message


def test_with_a_bare_center_no_beta_is_made_up():
    warning = off_target(RunConfig(center=0), np.random.default_rng(0).gamma(4, 0.5, 20_000) - 2)
    assert ("implied_beta" in warning.values, "skewed towards high omega" in warning.message) == (False, True)


def test_an_off_target_run_ends_only_if_asked():
    omega = gaussian(20_000, mean=-0.2)
    status = offline(CONFIG, omega).status
    assert (status.decision, status.forecast.on_course, status.forecast.low) == ("continue", False, None)
    status = offline(CONFIG.replace(stop_off_target=True), omega).status
    assert (status.reason, codes(status)) == ("off_target", {"off_target"})


@pytest.mark.parametrize("time_uniform", [False, True])
def test_a_transient_is_not_off_target(time_uniform):
    omega = gaussian(400_000) + 2 * np.exp(-np.arange(400_000) / 300)
    assert offline(CONFIG.replace(stop_off_target=True, time_uniform=time_uniform), omega).status.converged


def test_the_forecast_covers_most_stops_and_is_not_idle():
    config, held, widths = CONFIG.replace(tolerance=0.05), 0, []
    for seed in range(60):
        omega = gaussian(40_000, seed)
        forecast = offline(config, omega[:2000]).status.forecast
        more = offline(config, omega).status.checkpoint.events - 2000
        held += forecast.low <= more <= (forecast.high or np.inf)
        widths.append(((forecast.high or np.inf) + 2000) / (forecast.low + 2000))
    assert held >= 48
    assert np.median(widths) < 4


@pytest.mark.parametrize(
    "settings", [{"rule": "volume", "tolerance": 0.04}, {"rule": "box", "box_tolerances": (0.03, 0.1)}]
)
def test_the_other_rules_have_forecasts(settings):
    config, omega = CONFIG.replace(**settings), gaussian(100_000)
    forecast = offline(config, omega[:4000]).status.forecast
    assert forecast.low <= offline(config, omega).status.checkpoint.events - 4000 <= forecast.high


@pytest.mark.parametrize(("beta", "sigma_e"), [(1, 1), (0, 2), (1.5, 0.3), (40, 1), (3000, 1)])
@pytest.mark.parametrize("width", [None, 0.7])
def test_the_variance_with_no_exchange_agrees_with_quadrature(beta, sigma_e, width):
    config = RunConfig(beta=beta, sigma_e=sigma_e, rate="gaussian" if width else "metropolis", rate_width=width)
    center = config.target_center

    def log_density(omega):
        if width:
            return -((omega + beta * (width**2 + sigma_e**2) / 2) ** 2) / (2 * width**2) - omega**2 / (2 * sigma_e**2)
        return -beta * max(omega - center, 0) - omega**2 / (2 * sigma_e**2)

    reach = 12 * sigma_e if width else min(12 * sigma_e, 100 / (beta + 1e-9))
    zeroth, second = (
        quad(lambda u, k=k: u**k * np.exp(log_density(center + u) - log_density(center)), -reach, reach, points=[0])[0]
        for k in (0, 2)
    )
    assert no_exchange_variance(config) == pytest.approx(second / zeroth, rel=1e-5)


def frozen(count, seed=0):
    """Draws from the Metropolis rate times Normal(0, 1), at β = 1."""
    rng = np.random.default_rng(seed)
    omega = rng.normal(size=2 * count)
    return omega[rng.random(2 * count) < np.exp(-np.maximum(omega + 0.5, 0))][:count]


def test_no_exchange_holds_the_stop_only_where_the_rate_is_named_and_guards_are_on():
    named, omega = CONFIG.replace(rate="metropolis"), frozen(200_000)
    status = offline(named, omega).status
    assert (status.decision, codes(status), status.forecast) == ("continue", {"no_energy_exchange"}, None)
    assert status.warnings[0].values["no_exchange_variance"] == pytest.approx(0.680, abs=1e-3)
    assert offline(CONFIG, omega).status.converged
    assert offline(named.replace(guards=False), omega).status.converged


def test_a_short_record_that_is_narrow_by_chance_is_no_alarm():
    assert offline(CONFIG.replace(rate="metropolis"), -0.5 + 0.85 * (frozen(1000) + 0.5)).status.warnings == ()


def test_a_loose_tolerance_does_not_let_a_frozen_sampler_slip_through():
    status = offline(CONFIG.replace(rate="metropolis", tolerance=0.2), frozen(2000)).status
    assert (status.decision, codes(status)) == ("continue", {"exchange_unconfirmed"})


def test_the_time_uniform_critical_value_is_the_normal_mixture_boundary():
    config = CONFIG.replace(time_uniform=True, time_uniform_events=10_000, tolerance=1e-3)
    points = offline(config, gaussian(40_000)).checkpoints
    for point in points[20::100]:
        ratio = point.window / (10_000 / 4.744)
        boundary = (1 + 1 / ratio) * (2 * np.log(1 + ratio) + 2 * np.log(20))
        expected = (point.batches - 1) * np.expm1(boundary / (point.batches - 2))
        assert point.critical_value == pytest.approx(expected, rel=1e-4)
        assert point.events - point.window < point.batches


def test_several_passes_in_a_row():
    config, omega = CONFIG.replace(tolerance=0.1, consecutive_passes=12), gaussian(20_000, 3)
    passes = "".join("01"[point.passed] for point in offline(config, omega).checkpoints)
    assert passes.index("1" * 12) == len(passes) - 12


@pytest.mark.parametrize("count", [0, 1, 150, 30_000])
def test_the_histogram_is_symmetric_about_the_center_and_counts_every_event(count):
    record = full_record(30_000)[:count]
    rule = offline(NEVER, record)
    status = rule.with_detail(rule.status)
    histogram = status.histogram
    edges = -0.5 + histogram.bin_width * (np.arange(len(histogram.counts) + 1) - len(histogram.counts) / 2)
    assert [histogram.below, *histogram.counts, histogram.above] == np.histogram(record.omega, [-99, *edges, 99])[
        0
    ].tolist()
    assert status.label_counts == (tuple(np.bincount(record.label)) if count else ())
    assert rule.status.histogram is None


def test_a_wild_value_does_not_flatten_the_histogram():
    rule = offline(NEVER, np.concatenate([[1e30], gaussian(5000)]))
    histogram = rule.with_detail(rule.status).histogram
    assert histogram.above >= 1
    assert max(histogram.counts) < 500


def test_a_declared_label_that_never_occurs_is_named_until_it_does():
    config, labels = NEVER.replace(labels=("X0", "Z0", "X1")), np.arange(2025) % 2
    labels[2010] = 2
    rule = offline(config, EventBatch(gaussian(2025), labels))
    assert [warning.message[:27] for warning in rule.status.warnings] == ["no event has the label 'X1'"]
    assert rule.push(EventBatch(gaussian(25, 1), [0] * 25)).warnings == ()
    assert offline(config, EventBatch(gaussian(500), labels[:500])).status.warnings == ()
