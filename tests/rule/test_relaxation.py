"""The fit of the relaxation curve, on records whose curves are known."""

import math
import pickle

import numpy as np
import pytest

from monitor_service import EnsembleRule, GroupBatch, InvalidInputError, RunConfig
from monitor_service.rule.readings.curve import CurveSums
from sampler_adapters import Bath, follow_advice, run_sampler
from sampler_adapters.planning import plan
from testbed import curves
from testbed.streams import codes
from testbed.systems import TRAPPED, chain, settle, with_goal

SETTINGS = {"goal": "steady", "starts": "hot=4,cold=0", "base_depth": 8}
STEADY = RunConfig(**SETTINGS)
KNOWN_RATE = {"beta": 1, "sigma_e": 0, "rate": "metropolis"}
TIME = 6.0


def one_decay(step):
    return np.exp(-step / TIME)


def shots_of(curve, first_energy, *, noise=0.25, leak=0.0, by_step=False):
    """The mean energy is first_energy × curve(step). Every step has one event: its change, less a leak, with noise."""

    def sample(shots, depth, rng):
        energies = first_energy * curve(np.arange(depth + 1.0))
        omega = np.diff(energies) - leak + rng.normal(0, noise, (shots, depth))
        measured = energies[1:] + rng.normal(0, 0.5, (shots, depth))
        columns = {"energy_by_step": measured} if by_step else {"energy": measured[:, -1]}
        steps = np.tile(np.arange(1, depth + 1), shots)
        observables = {"m": measured[:, -1] + 1}
        return GroupBatch(
            omega.ravel(), step=steps, size=[depth] * shots, depth=depth, observables=observables, **columns
        )

    return sample


def record(curve, shots=2000, depth=64, seed=0, **options):
    rng = np.random.default_rng(seed)
    starts = {"hot": 4, "cold": 0}
    return GroupBatch.join(
        [shots_of(curve, energy, **options)(shots, depth, rng).replace(start=name) for name, energy in starts.items()]
    )


def judged(batch, config=STEADY):
    rule = EnsembleRule(config, scheduled=False)
    rule.add(batch)
    return rule.evaluate()


def unmeasured(source):
    return lambda *arguments: source(*arguments).replace(energy=None, observables=None)


def driven(curve=one_decay, seed=0, sources=None, **settings):
    rule = EnsembleRule(RunConfig(**SETTINGS | settings))
    sources = sources or {name: shots_of(curve, energy) for name, energy in rule.config.starts}
    for batch in follow_advice(sources, rule, seed=seed):
        rule.add(batch)
    return rule.status


def covers(interval, value):
    return interval.low < value < interval.high


def test_the_sums_give_the_literal_covariance_of_groups_that_differ_in_depth_and_shots():
    rng = np.random.default_rng(0)
    shots = rng.integers(1, 9, (60, 1)) * (rng.integers(2, 6, (60, 1)) > np.arange(5))
    shots[:20, 3:] = 0
    totals = shots * (rng.normal(3, 1, (60, 1)) + rng.normal(size=(60, 5)))
    means = CurveSums().plus(totals[:20, :3], shots[:20, :3]).plus(totals[20:], shots[20:]).means(5)
    mean = totals.sum(axis=0) / shots.sum(axis=0)
    groups = shots.sum(axis=0) ** 2 / (shots**2).sum(axis=0)
    influence = (totals - shots * mean) / shots.sum(axis=0) * np.sqrt(groups / (groups - 1))
    assert means.value == pytest.approx(mean)
    assert means.covariance == pytest.approx(sum(np.outer(row, row) for row in influence))


def test_one_decay_is_found_and_its_intervals_cover():
    fits = [judged(record(one_decay, 1000, 48, seed)).relaxation for seed in range(20)]
    assert np.median([fit.time.value for fit in fits]) == pytest.approx(TIME, rel=0.05)
    assert sum(covers(fit.time, TIME) for fit in fits) >= 18
    for error in (0.7, 0.3, 0.05, 0.01, 0.003, 1e-6):
        assert sum(covers(fit.depth_for(error), -TIME * math.log(error)) for fit in fits) >= 17
    points = [point for fit in fits for point in fit.curve]
    assert np.mean([covers(point, one_decay(point.depth)) for point in points]) > 0.85


def test_a_sharp_record_gives_a_sharp_time_whatever_heat_leaks():
    time = judged(record(one_decay, noise=0.01, leak=0.3)).relaxation.time
    assert 0.97 * TIME < time.low < TIME < time.high < 1.03 * TIME


def test_a_fast_mode_before_the_tail_does_not_bias_it():
    relaxation = judged(record(lambda t: 0.6 * np.exp(-t) + 0.4 * np.exp(-t / 12), depth=128, noise=0.03)).relaxation
    assert relaxation.time.value == pytest.approx(12, rel=0.1)
    assert covers(relaxation.depth_for(0.01), 12 * math.log(40))


@pytest.mark.parametrize(
    ("curve", "options", "reason"),
    [
        (lambda t: np.exp(-t / 20) * np.cos(t / 3), {"noise": 0.05}, "not_one_decay"),
        (lambda t: np.maximum(1 - t / 30, 0), {"noise": 0.05}, "not_one_decay"),
        (lambda t: 0.97 * np.exp(-t / 2) + 0.03 * np.exp(-t / 40), {"noise": 0.002}, "not_one_decay"),
        (lambda t: np.exp(-t / 200), {"noise": 0.05}, "too_shallow"),
        (lambda t: 0.5 + 0.5 * one_decay(t), {}, "starts_apart"),
        (one_decay, {"noise": 8, "shots": 100}, "weak_signal"),
    ],
)
def test_there_is_no_fit_and_a_reason_where_the_record_cannot_bear_one(curve, options, reason):
    relaxation = judged(record(curve, **options)).relaxation
    assert (relaxation.reason, relaxation.time, relaxation.depth_for(0.01)) == (reason, None, None)


def test_an_observable_that_relaxes_more_slowly_is_named():
    batch = record(one_decay)
    stuck = batch.observables | {"well": np.where(batch.start == "hot", 0.0, 1.0) + 0.1 * batch.observables["m"]}
    assert judged(batch).relaxation.slower == ()
    assert judged(batch.replace(observables=stuck)).relaxation.slower == ("well",)


def test_what_is_first_measured_late_and_in_other_units_does_not_contradict_the_fit():
    batch = record(one_decay, depth=16, noise=0.05)
    relaxation = judged(batch.replace(energy=10 * batch.energy), STEADY.replace(starts="hot,cold")).relaxation
    assert covers(relaxation.time, TIME)
    assert relaxation.slower == ()


@pytest.mark.parametrize("weight", [1e6, 1e9])
def test_heavy_events_with_no_noise_are_fitted_although_their_variance_is_all_rounding(weight):
    batch = record(one_decay, 200, noise=0, leak=0.3).replace(energy=None)
    relaxation = judged(batch.replace(weight=np.full(len(batch.omega), weight))).relaxation
    assert relaxation.time.value == pytest.approx(TIME, rel=0.01)


def test_a_large_shallow_group_does_not_drop_the_first_heat_from_the_first_gap():
    shallow = record(one_decay, depth=2)[:2000]
    large = GroupBatch(shallow.omega, step=shallow.step, size=[4000], shots=2000, depth=2, start="hot")
    batch = GroupBatch.join([record(one_decay).replace(energy=None, observables=None), large])
    assert judged(batch).relaxation.reason == "weak_signal"


def test_a_rule_can_be_pickled_before_and_after_its_fit():
    rule = pickle.loads(pickle.dumps(EnsembleRule(STEADY, scheduled=False)))
    rule.add(record(one_decay))
    relaxation = rule.evaluate().relaxation
    assert relaxation.fit is not None
    assert pickle.loads(pickle.dumps(rule)).evaluate().relaxation == relaxation


@pytest.mark.parametrize("name", ["Magnetisation conserved, 4 qubits", "Two wells of one energy"])
def test_a_trapped_run_has_no_time(name):
    status = settle(TRAPPED[name](), 0, goal="temperature")
    assert (status.reason, status.relaxation.reason) == ("trapped", "starts_apart")


def test_it_depends_on_the_record_alone_and_takes_no_more_memory_with_more_groups():
    config = STEADY.replace(memory_tolerance=1e-4)
    batch = GroupBatch.join([record(one_decay, 50, depth, seed) for seed, depth in enumerate([8, 16, 32, 64] * 8)])
    whole, parts = EnsembleRule(config), EnsembleRule(config)
    sizes = []
    for first in range(0, len(batch), 457):
        parts.push(batch[first : first + 457])
        sizes.append(len(pickle.dumps(parts._readings.survey().curves.sums)))
    assert whole.push(batch).relaxation == parts.status.relaxation
    assert parts.status.relaxation.fit is not None
    assert sizes[-1] == sizes[1]


def test_energies_after_every_step_give_the_fit_and_every_rung_its_energy():
    without, status = (judged(record(one_decay, noise=8, by_step=by_step)) for by_step in (False, True))
    assert without.relaxation.fit is None
    assert covers(status.relaxation.time, TIME)
    assert status.relaxation.time.high < 1.5 * status.relaxation.time.low
    assert all(covers(rung.readings[0].energy, 4 * one_decay(rung.depth)) for rung in status.rungs)


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize("starts", [(), "hot=4"])
def test_one_start_gets_its_curve_and_is_told_what_it_cannot_show(starts, by_step):
    batch = shots_of(one_decay, 4, leak=0.3, by_step=by_step)(8000, 128, np.random.default_rng(0))
    status = judged(batch, RunConfig(goal="steady", starts=starts))
    assert (status.reason, codes(status)) == ("steady", {"one_start"})
    assert "traps" in status.untested
    assert covers(status.relaxation.time, TIME)
    # With no declared energy, energies by step give the first gap only after the first step.
    assert covers(status.relaxation.depth_for(0.01), TIME * math.log(100) + (by_step and not starts))
    assert len(status.relaxation.curve) > 8


def test_one_start_that_never_moves_is_not_called_steady():
    rule = EnsembleRule(RunConfig(goal="steady", base_depth=4))
    for batch in follow_advice(shots_of(one_decay, 0, leak=0.3), rule, seed=0):
        rule.add(batch)
    assert (rule.status.reason, rule.status.advice, codes(rule.status)) == ("collecting", None, {"one_start"})


@pytest.mark.parametrize("slow_time", [80, 300])
def test_one_start_is_not_steady_while_its_ledger_moves(slow_time):
    source = unmeasured(shots_of(lambda t: 0.5 * np.exp(-t / 2) + 0.5 * np.exp(-t / slow_time), 4, noise=0.02))
    status = driven(sources={"hot": source}, starts="hot=4", **KNOWN_RATE)
    assert status.reason == "steady"
    assert abs(status.energy.value) < 0.05 * 4


def test_one_start_whose_ledger_leaks_gets_no_verdict_and_does_not_go_deeper_for_ever():
    source = unmeasured(shots_of(one_decay, 4, leak=0.1))
    status = driven(sources={"hot": source}, starts="hot=4", max_steps=2_000_000, **KNOWN_RATE)
    assert (status.reason, status.advice) == ("collecting", None)
    assert any("cannot tell a leak from a slow mode" in warning.message for warning in status.warnings)


def test_a_precision_asks_for_shots_from_a_start_that_has_the_reading():
    cold = shots_of(one_decay, 0)
    sources = {"hot": unmeasured(shots_of(one_decay, 4)), "cold": lambda *args: cold(*args).replace(observables=None)}
    status = driven(sources=sources, observable_precision="energy=0.05", max_shots=20_000)
    assert (status.reason, codes(status)) == ("steady", set())


def test_a_precision_that_a_small_leak_forbids_is_given_up():
    sources = {name: unmeasured(shots_of(one_decay, energy, leak=0.002, noise=0.02)) for name, energy in STEADY.starts}
    status = driven(sources=sources, observable_precision="energy=0.03", max_shots=30_000, **KNOWN_RATE)
    assert (status.reason, codes(status)) == ("steady", {"precision_unmet"})
    assert status.shots < 30_000


def test_a_budget_that_ends_the_wait_for_a_precision_keeps_the_passes_so_far():
    status = driven(relaxation_precision=0.001, max_shots=2000, consecutive_passes=3, memory_tolerance=0.2)
    assert (status.reason, codes(status)) == ("steady", {"precision_unmet"})


def test_a_precision_may_be_as_small_as_a_number_can_be():
    batch = record(one_decay, 4000).replace(observables={"m": np.ones(8000)})
    status = judged(batch, STEADY.replace(observable_precision="m=1e-200"))
    assert (status.reason, codes(status)) == ("steady", {"precision_unmet"})


def test_a_run_goes_on_until_the_time_is_known_to_the_precision():
    plain, precise = driven(), driven(relaxation_precision=0.1)
    time = precise.relaxation.time
    assert plain.relaxation.time.high > 1.1 * plain.relaxation.time.value
    assert (precise.reason, codes(precise)) == ("steady", set())
    assert 0.9 * time.value <= time.low < TIME < time.high <= 1.1 * time.value


def test_a_run_goes_on_and_deeper_until_its_readings_are_known_to_their_precisions():
    status = driven(observable_precision={"m": 0.01, "energy": 0.02})
    assert (status.reason, codes(status)) == ("steady", set())
    for reading, exact, precision in ((status.observables["m"], 1, 0.01), (status.energy, 0, 0.02)):
        assert covers(reading, exact)
        assert reading.high - reading.low <= 2 * precision


@pytest.mark.parametrize("limit", [{"max_shots": 12_000}, {"max_depth": 64, "observable_precision": "m=1e-9"}])
def test_a_precision_that_is_out_of_reach_leaves_the_verdict_and_says_so(limit):
    status = driven(**{"relaxation_precision": 0.001 if "max_shots" in limit else None} | limit)
    assert (status.reason, status.budget, codes(status)) == ("steady", None, {"precision_unmet"})


def test_a_precision_for_what_is_not_measured_is_refused():
    with pytest.raises(InvalidInputError, match="lack the observable 'mz', which observable_precision names"):
        EnsembleRule(STEADY.replace(observable_precision="mz=0.1")).push(record(one_decay, 5))
    with pytest.raises(InvalidInputError, match="names 'mz', which is not measured"):
        run_sampler(Bath(chain(2, ZZ=1, X=1), beta=1), observable_precision={"mz": 0.1})


@pytest.mark.parametrize("error", [0, 1, -0.1, math.nan])
def test_an_error_is_a_share(error):
    with pytest.raises(InvalidInputError, match="between 0 and 1"):
        judged(record(one_decay, 50)).relaxation.depth_for(error)


# From a separate implementation, on a grid of 16 steps for the chains.
REFERENCE = {
    "Transverse-field chain of 4": (1664, 2560, 3856),
    "Mixed-field chain of 3": (1360, 2128, 3248),
    "XXZ chain of 4": (1888, 2928, 4496),
    "Classical 3 × 3 torus": (30, 47, 71),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_the_exact_curves_are_the_references(name):
    sampler, settings = curves.PLAIN[name]()
    exact = curves.ExactCurve(sampler, list(plan(sampler, **settings).starts[:2]))
    assert [exact.depth_for(error) for error in (0.05, 0.01, 0.001)] == pytest.approx(REFERENCE[name], rel=0.03)


def noisy_rounds():
    return with_goal(curves.NoisyBath(chain(3, ZZ=-1, X=1), noise=0.005, beta=1, ancillas=1), max_steps=300_000)


@pytest.mark.parametrize("make", [curves.PLAIN["XXZ chain of 4"], curves.PLAIN["Classical 3 × 3 torus"], noisy_rounds])
def test_a_real_run_covers_its_exact_depths(make):
    status, exact = curves.fitted_and_exact(make(), 0)
    assert all(covers(status.relaxation.depth_for(error), exact.depth_for(error)) for error in (0.05, 0.01))
