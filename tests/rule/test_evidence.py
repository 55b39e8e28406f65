"""No stop that a reading contradicts, on records whose truth is known by construction."""

from functools import partial

import numpy as np
import pytest

from monitor_service import EnsembleRule, GroupBatch, InvalidInputError, RunConfig
from monitor_service.rule import ensemble, goals
from sampler_adapters import follow_advice
from testbed.calibrated import run_ensemble
from testbed.held import SETTINGS, flowing_shots, thermal_events
from testbed.streams import codes

STEADY = {"goal": "steady", "starts": "hot=0,cold=-10"}


def follow(sample, seed=0, **settings):
    config = RunConfig(**{"base_depth": 4, "max_steps": 3 * 10**7} | settings)
    return run_ensemble({name: partial(sample, name) for name in config.start_names}, config, seed)


def relaxing(energy_at, spread=0.5, leak=0.0, **observables):
    """Shots with one event a step, whose mean is the change of `energy_at(start, step)`, less what leaks in."""

    def sample(start, shots, depth, rng):
        energies = energy_at(start, np.arange(depth + 1.0))
        groups = flowing_shots(shots, np.diff(energies) - leak, 0.05, rng)
        measured = {name: rng.normal(mean(start, depth), 0.5, shots) for name, mean in observables.items()}
        return groups.replace(energy=rng.normal(energies[-1], spread, shots), observables=measured)

    return sample


def quick(start, step):
    return -6 + {"hot": 6, "cold": -4}[start] * np.exp(-step / 2)


def test_a_sampler_with_nothing_to_hide_is_not_held_up():
    status = follow(relaxing(quick, same=lambda start, depth: 0.3), **STEADY)
    assert (status.reason, status.warnings, status.sufficient_depth) == ("steady", (), 16)
    assert status.observables["same"].low < 0.3 < status.observables["same"].high


@pytest.mark.parametrize("target", [{}, {"beta": 1, "sigma_e": 0}], ids=["measured alone", "with the heat"])
def test_a_slow_mode_that_both_starts_share_is_followed_to_its_end(target):
    def shared(start, step):
        return quick(start, step) - 4 * (1 - np.exp(-step / 150))

    status = follow(relaxing(shared), **STEADY, **target)
    assert (status.reason, "unrecorded_heat" in codes(status)) == ("steady", False)
    assert abs(shared("hot", status.sufficient_depth) - -10) < 0.5


def test_heat_that_the_energy_does_not_follow_is_a_leak():
    status = follow(relaxing(quick, leak=0.1), **STEADY, beta=1, sigma_e=0)
    # The measured energy then decides. Its gap is 1.35 at a depth of 4 and 0.18 at 8, and the limit is 0.5.
    assert (status.reason, status.sufficient_depth) == ("steady", 8)
    (leak,) = status.warnings
    assert leak.values["heating_per_step"] == pytest.approx(0.1, rel=0.1)


def test_a_sampler_that_is_free_of_noise_is_never_told_to_look_for_it():
    status = follow(relaxing(quick, leak=0.1), **STEADY, beta=1, sigma_e=0, noise_free=True)
    assert (codes(status), "noise" in str(status)) == ({"unrecorded_heat"}, False)


def test_a_gap_that_is_small_beside_the_range_must_still_shrink():
    def lasting(start, step):
        return quick(start, step) + 0.3 * (start == "hot") * (step > 0)

    def closing(start, step):
        return quick(start, step) + 0.3 * (start == "hot") * (step > 0) * np.exp(-step / 40)

    assert follow(relaxing(lasting, spread=0.2), **STEADY).reason == "trapped"
    assert follow(relaxing(closing, spread=0.2), **STEADY).reason == "steady"


def test_an_energy_tolerance_takes_the_place_of_the_share_of_the_range():
    def slower(start, step):
        return quick(start, step / 2)

    loose, tight = (follow(relaxing(slower, 0.1), **STEADY, energy_tolerance=each) for each in (None, 0.002))
    for status, limit in ((loose, 0.5), (tight, 0.002)):
        assert slower("hot", status.sufficient_depth) - slower("cold", status.sufficient_depth) < limit
    assert loose.sufficient_depth < tight.sufficient_depth


def test_starts_that_agree_in_energy_are_trapped_if_an_observable_tells_them_apart():
    status = follow(relaxing(quick, well=lambda start, depth: float(start == "cold")), **STEADY)
    assert (status.reason, "conserved" in codes(status)) == ("trapped", False)
    assert "a far greater depth may yet mix them" in str(status)


def test_a_conserved_quantity_is_named_and_one_sector_gets_its_own_verdict():
    known = {"observables": [("P", 2, "the product of all X", True, "add a coupling through Z")], "noise_free": True}
    apart = follow(relaxing(quick, P=lambda start, depth: float(start == "cold")), **STEADY, **known)
    assert str(apart).startswith("Trapped: the product of all X is conserved; add a coupling through Z.")
    together = follow(relaxing(quick, P=lambda start, depth: 1.0), **STEADY, **known)
    assert (together.reason, codes(together)) == ("steady", {"one_sector"})
    assert "sector, where the product of all X stays at" in str(together).splitlines()[0]


def test_a_quantity_that_noise_can_change_is_not_called_conserved_for_ever():
    sample = relaxing(quick, P=lambda start, depth: float(start == "cold"))
    words = str(follow(sample, **STEADY, observables=[("P", 2, "parity", True)]))
    assert ("parity is conserved but for noise" in words, "no depth would help" in words) == (True, False)


def test_rounding_is_no_gap():
    def sample(start, shots, depth, rng):
        constant = np.full(shots, 0.3 if start == "hot" else 0.1 + 0.2)
        return relaxing(quick)(start, shots, depth, rng).replace(observables={"constant": constant})

    assert follow(sample, **STEADY).reason == "steady"


def test_a_start_with_no_energy_is_not_said_to_have_the_same():
    def sample(start, shots, depth, rng):
        groups = relaxing(quick)(start.replace("third", "hot"), shots, depth, rng)
        return groups.replace(energy=None) if start == "third" else groups

    status = follow(sample, goal="steady", starts="hot=0,cold=-10,third=0")
    assert (status.reason, "traps" in status.untested, "third" in str(status)) == ("steady", True, False)


def test_no_depth_is_accepted_at_which_an_observable_was_not_measured():
    sample, rng = (
        relaxing(quick, slow=lambda start, depth: (start == "cold") * np.exp(-depth / 20)),
        np.random.default_rng(0),
    )
    record = in_turns({name: sample(name, 400, 128, rng) for name in ("hot", "cold")})
    assert EnsembleRule(RunConfig(**STEADY, base_depth=128)).push(record).sufficient_depth == 128


def in_turns(by_start):
    first = next(iter(by_start.values()))
    named = [groups.replace(start=name) for name, groups in by_start.items()]
    return GroupBatch.join([groups[at : at + 10] for at in range(0, len(first), 10) for groups in named])


def test_two_levels_one_tolerance_apart_are_no_false_stop_and_have_an_error():
    stops = 0
    for seed in range(100):
        rng, groups = np.random.default_rng(seed), {}
        for name, first, excited in (("hot", -5.0, 0.05), ("cold", 5.0, 0.0)):
            currents = np.array([first, 0, 0, 0, 0, 0, 0, 0])
            groups[name] = flowing_shots(40, currents, 0.001, rng).replace(energy=1.0 * (rng.random(40) < excited))
        status = EnsembleRule(RunConfig(goal="steady", starts="hot=1,cold=0", base_depth=8)).push(in_turns(groups))
        stops += status.should_stop
        assert status.energy.high > status.energy.value
    assert stops <= 5


@pytest.mark.parametrize("starts", ["hot,cold", "hot=0,cold=-10"])
def test_energies_that_are_measured_only_at_the_end_do_not_make_the_answer_worse(starts):
    rng = np.random.default_rng(0)
    record = in_turns({name: relaxing(quick)(name, 400, 32, rng) for name in ("hot", "cold")})
    config = RunConfig(goal="steady", starts=starts, base_depth=32)
    without, measured = (EnsembleRule(config).push(each) for each in (record.replace(energy=None), record))
    assert (without.reason, without.sufficient_depth) == (measured.reason, measured.sufficient_depth) == ("steady", 16)
    assert measured.energy.low < -6 < measured.energy.high


def thermal(beta_of, shares=(1.0,), gap=2.0):
    """Ten tries a step at two levels, with a label drawn by `shares`, at the β of `beta_of(label, step)`."""

    def sample(start, shots, depth, rng):
        step = np.tile(np.arange(1, depth + 1).repeat(10), shots)
        label = rng.choice(len(shares), len(step), p=np.array(shares) / sum(shares))
        omega, is_taken = thermal_events(len(step), beta_of(label, step), rng, gap)
        size = is_taken.reshape(shots, -1).sum(axis=1)
        return GroupBatch(omega[is_taken], label[is_taken], step[is_taken], size=size, depth=depth)

    return sample


def test_a_reading_that_has_only_just_come_within_range_has_not_settled():
    sample = thermal(lambda label, step: 1 + 12 * np.exp(-step / 8), gap=1.0)
    status = follow(sample, **SETTINGS, goal="temperature", starts="cold", base_depth=16)
    assert (status.reason, status.sufficient_depth) in [("converged", 64), ("converged", 128)]


def test_a_weak_label_that_reads_another_temperature_holds_the_stop_until_it_has_relaxed():
    def beta_of(label, step):
        return np.where(label == 2, 1 - np.exp(-step / 40), 1.0)

    status = follow(thermal(beta_of, (1, 1, 0.02)), **SETTINGS, goal="temperature", starts="only")
    assert (status.reason, status.sufficient_depth >= 32) == ("converged", True)


def test_a_label_that_stays_at_another_temperature_is_named_and_never_converges():
    sample = thermal(lambda label, step: np.where(label == 2, 0.0, 1.0), (1, 1, 0.02))
    settings = {
        "goal": "temperature",
        "starts": "only",
        "labels": ["a", "b", "odd"],
    }
    status = follow(sample, **SETTINGS, **settings)
    assert (status.should_stop, status.advice, codes(status)) == (False, None, {"label_off_target"})
    assert "the label 'odd' read clearly hotter" in str(status)


def test_labels_that_only_gain_or_only_lose_balance_each_other():
    def sample(start, shots, depth, rng):
        groups = thermal(lambda label, step: 1.0)(start, shots, depth, rng)
        return groups.replace(label=1 * (groups.omega > 0))

    assert follow(sample, **SETTINGS, goal="temperature", starts="only").reason == "converged"


def test_a_stop_says_which_labels_were_too_rare_to_read():
    sample = thermal(lambda label, step: 1.0, (1, 1, 1e-4))
    status = follow(sample, **SETTINGS, goal="temperature", starts="only", labels=["a", "b", "rare"])
    (unread,) = (warning for warning in status.warnings if warning.code == "labels_unread")
    assert (status.reason, "'rare'" in unread.message, "'a'" in unread.message) == ("converged", True, False)


def test_steady_takes_an_infinite_beta_and_the_other_goals_do_not():
    assert RunConfig(**STEADY, beta=np.inf, sigma_e=0) == RunConfig(**STEADY)
    with pytest.raises(InvalidInputError, match="beta"):
        RunConfig(goal="temperature", beta=np.inf, sigma_e=0)


def test_the_noise_of_schedules_with_many_shots_does_not_excuse_a_gap():
    """The limit is 0.2. Taken for a deviation of 10 in each shot, that noise would make a gap of 0.3 negligible."""
    rng, rule = (
        np.random.default_rng(0),
        EnsembleRule(RunConfig(goal="steady", starts="hot=0,cold=-4"), scheduled=False),
    )
    for start, flow, energy in (("hot", -100.0, -1.7), ("cold", 100.0, -2.0)):
        for depth in (16, 8):
            omega = rng.normal([flow, *[0] * (depth - 1)], 1, (2000, depth)).ravel()
            steps, energies = np.tile(np.arange(1, depth + 1), 2000), rng.normal(energy, 1, 2000)
            rule.add(
                GroupBatch(omega, step=steps, size=[depth] * 2000, depth=depth, shots=100, start=start, energy=energies)
            )
    assert not rule.evaluate().met_goal


def wells(start, depth):
    return float(start == "cold")


ENDINGS = {
    "steady": (relaxing(quick), STEADY),
    "trapped": (relaxing(quick, well=wells), STEADY),
    "trapped by a law": (relaxing(quick, P=wells), STEADY | {"observables": [("P", 2, "P", True)], "noise_free": True}),
    "steady by default": (relaxing(quick, leak=0.1), STEADY | {"goal": "temperature", "beta": 1, "sigma_e": 0}),
    "converged": (thermal(lambda label, step: 1.0), SETTINGS | {"goal": "temperature", "starts": "only"}),
    "budget_exhausted": (relaxing(lambda start, step: quick(start, step / 50)), STEADY | {"max_depth": 8}),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_checkpoints_within_a_batch_miss_no_stop_that_every_test_would_find(ending, monkeypatch):
    sample, settings = ENDINGS[ending]
    config = RunConfig(base_depth=4, **settings)
    thorough, batches = EnsembleRule(config), []
    with monkeypatch.context() as patch:
        for module in (goals, ensemble):
            patch.setattr(module, "may_end", lambda goal, panel: True)
        sources = {name: partial(sample, name) for name in config.start_names}
        for batch in follow_advice(sources, thorough, seed=0):
            thorough.add(batch)
            batches.append(batch)
    assert thorough.status.reason == ending.split()[0]
    # More groups follow, so that the checkpoint which stops the run is not the batch's last.
    record = GroupBatch.join([*batches, *batches])
    assert EnsembleRule(config).push(record) == thorough.push(GroupBatch.join(batches))
