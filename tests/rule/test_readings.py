import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import t as student

from monitor_service import ChainRule, EnsembleRule, EventBatch, GroupBatch, InvalidInputError, RunConfig
from sampler_adapters.physics import Relaxation, mixed_field_ising
from sampler_adapters.planning import plan
from testbed.held import SETTINGS, thermal_events, thermal_shots
from testbed.systems import lattice, onsager_energy, settle, simulator
from tests.rule import literal_readings as literal

CENTER = -0.125
GAMMAS = {
    "metropolis": lambda omega: math.exp(-max(omega - CENTER, 0)),
    "gaussian": lambda omega: math.exp(-((omega - CENTER + 2) ** 2) / 8),
    "custom": lambda omega: 1 / (1 + math.exp(omega - CENTER)),
}
TABLE = [(omega, GAMMAS["custom"](omega)) for omega in np.linspace(-8, 8, 1601)]
RATES = {"metropolis": {}, "gaussian": {"rate_width": 2}, "custom": {"rate_table": TABLE}}
TWO_STARTS = RunConfig(**SETTINGS, goal="temperature", starts="hot=0,cold=-1", base_depth=8, consecutive_passes=10**6)


def mixed_record(seed=0, groups=120):
    """Two starts at two depths, with shared shots, labels and weights."""
    rng, parts = np.random.default_rng(seed), []
    for start, beta, depth in (("hot", 0.8, 8), ("cold", 1.3, 16), ("hot", 0.8, 16), ("cold", 1.3, 8)):
        made = thermal_shots(groups, depth, beta, rng, tries=3)
        more = {"label": rng.integers(4, size=len(made.omega)), "weight": rng.choice([1.0, 1.5], len(made.omega))}
        parts.append(made.replace(start=start, shots=rng.integers(2, 5, groups), **more))
    return GroupBatch.join(parts)


def one_look(config, batch):
    rule = EnsembleRule(config, scheduled=False)
    rule.add(batch)
    return rule.with_detail(rule.evaluate())


@pytest.mark.parametrize("rate", RATES)
def test_the_readings_are_those_of_the_literal_formulas(rate):
    config, record = TWO_STARTS.replace(rate=rate, time_uniform=False, **RATES[rate]), mixed_record()
    # Far apart, so that a held state's steady heat is not taken for a leak.
    status = one_look(config.replace(starts="hot=0,cold=-1000"), record)
    for rung in status.rungs[-2:]:
        for reading, origin in zip(rung.readings, (0, -1000), strict=True):
            groups = literal.shots_of(record, reading.start, rung.depth)
            errors = student.ppf(0.975, len(groups) - 1)
            assert reading.temperature.beta == pytest.approx(
                literal.temperature(groups, rung.depth, GAMMAS[rate], 0.5), abs=2e-3
            )
            exact = {
                "energy": literal.ledger(groups, rung.depth, GAMMAS[rate], 0.5, origin),
                "current": literal.current(groups, rung.depth),
            }
            for name, (value, error) in exact.items():
                found = getattr(reading, name)
                assert found.value == pytest.approx(value, abs=1e-4)
                assert found.high - found.value == pytest.approx(errors * error, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("goal", ["balance", "temperature", "steady"])
def test_the_status_does_not_depend_on_the_batches(goal, seed):
    config, record, rng = TWO_STARTS.replace(goal=goal), mixed_record(seed), np.random.default_rng(seed)
    record = record.replace(weight=None) if goal == "balance" else record
    whole, pieces = EnsembleRule(config), EnsembleRule(config)
    whole.add(record)
    cuts = [0, *sorted(rng.choice(len(record), 25).tolist()), len(record)]
    for first, end in pairwise(cuts):
        pieces.with_detail(pieces.push(record[first:end]))
    assert pieces.with_detail(pieces.status) == whole.with_detail(whole.status)
    assert whole.status.temperature is not None


@pytest.mark.parametrize("held", [0.4, 1.0, 1.7])
def test_a_chain_reads_the_temperature_of_its_state_however_it_is_batched(held):
    omega, is_taken = thermal_events(100_000, held, np.random.default_rng(0))
    record, config = EventBatch(omega[is_taken]), RunConfig(**SETTINGS, goal="temperature", check_growth=0.05)
    whole, pieces = ChainRule(config).push(record), ChainRule(config)
    for first in range(0, len(record), 7001):
        pieces.push(record[first : first + 7001])
    assert pieces.status == whole
    assert whole.temperature.low < held < whole.temperature.high < 1.15 * held
    assert whole.converged == (held == 1)


def test_a_hot_device_has_an_implied_beta_below_its_target():
    omega, is_taken = thermal_events(100_000, 0.5, np.random.default_rng(0))
    (warning,) = ChainRule(RunConfig(**SETTINGS)).push(EventBatch(omega[is_taken])).warnings
    assert (warning.code, warning.values["implied_beta"]) == ("off_target", pytest.approx(0.5, abs=0.03))


def test_two_gaps_at_two_temperatures_are_not_thermal():
    rng = np.random.default_rng(0)
    is_wide = rng.random(600_000) < 0.5
    omega, is_taken = thermal_events(len(is_wide), np.where(is_wide, 1.15, 0.5), rng, gap=np.where(is_wide, 3, 1))
    config = RunConfig(**SETTINGS, goal="temperature", check_growth=0.1)
    (warning,) = [
        each for each in ChainRule(config).push(EventBatch(omega[is_taken])).warnings if each.code == "not_thermal"
    ]
    assert (warning.values["beta"], warning.values["high_frequency_beta"]) == pytest.approx((0.87, 1.07), abs=0.02)


@pytest.mark.parametrize("ledger", [False, True])
@pytest.mark.parametrize("rate", ["metropolis", "gaussian", "glauber"])
def test_the_energy_follows_exact_evolution_and_the_gibbs_state_reads_its_beta(rate, ledger):
    sampler = simulator(mixed_field_ising(2), "XZ", 1, rate=rate, ledger=ledger, delta=2.0**-8)
    planned, rng = plan(sampler, goal="temperature", starts="gibbs,hot"), np.random.default_rng(0)
    groups = [make(4000, 2048, rng).replace(start=name) for name, make in planned.shots(sampler).items()]
    rungs = one_look(planned.config, GroupBatch.join(groups)).rungs
    relaxation, thermal = Relaxation(sampler.lindbladian), rungs[-1].readings[0].temperature
    assert thermal.low < 1 < thermal.high < 1.2
    for rung in rungs[-3:] if ledger else rungs[-1:]:
        energy = rung.readings[1].energy
        exact = sampler.lindbladian.gibbs_energy + relaxation.energy_error(rung.depth * sampler.delta)
        assert energy.low < exact < energy.high < exact + 0.25
        assert energy.basis == ("ledger" if ledger else "measured")


def test_a_lattice_of_256_spins_has_onsagers_energy():
    assert onsager_energy(0.3) == pytest.approx(-0.7045, abs=1e-4)
    status = settle(lattice(16, 0.3), 0, goal="temperature")
    assert status.converged
    assert status.energy.low < 256 * onsager_energy(0.3) < status.energy.high < status.energy.low + 0.1 * 256
    assert status.temperature.beta == pytest.approx(0.3, rel=0.03)


def test_one_label_at_another_temperature_stands_out():
    rng = np.random.default_rng(0)
    label = rng.integers(12, size=400_000)
    omega, is_taken = thermal_events(len(label), np.where(label == 7, 0.8, 1.0), rng)
    rule = ChainRule(RunConfig(**SETTINGS, consecutive_passes=10**6))
    readings = rule.with_detail(rule.push(EventBatch(omega[is_taken], label[is_taken]))).label_readings
    assert [reading.label for reading in readings if reading.stands_out] == [7]
    assert readings[7].temperature.low < 0.8 < readings[7].temperature.high


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "warm"}, "has the start 'warm'.*declares 'hot', 'cold'"),
        ({"start": None}, "names no start"),
        ({"energy": [1.0, None, 1.0]}, "group 481 has no energy|group 480 has an energy"),
    ],
)
def test_a_bad_group_is_refused_and_nothing_of_its_batch_is_kept(change, message):
    rule = EnsembleRule(TWO_STARTS)
    before = rule.push(mixed_record())
    with pytest.raises(InvalidInputError, match=message):
        rule.push(mixed_record(1)[:3].replace(**change))
    assert rule.status == before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"goal": "temperature", "center": 0}, "needs a positive beta"),
        ({"goal": "temperature", "beta": 1, "sigma_e": 1}, "needs the sampler's rate"),
        ({"goal": "steady", "kind": "chain"}, 'needs kind="ensemble"'),
        ({"goal": "steady", "starts": "hot,hot"}, "twice"),
        ({"goal": "steady", "starts": "hot=warm,cold"}, "starts"),
        ({"center": 0, "kind": "chain", "starts": "hot,cold"}, "does not apply"),
        ({"beta": 1, "sigma_e": 1, "rate_table": [(1, 1), (0, 1)]}, "omega rising"),
    ],
)
def test_a_goal_that_lacks_what_it_needs_is_refused(settings, message):
    with pytest.raises(InvalidInputError, match=message):
        RunConfig(**settings)
