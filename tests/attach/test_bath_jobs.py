"""The jobs of system-bath rounds: how large they may be, and how attach judges them."""

import numpy as np
import pytest
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

from monitor_service import InvalidInputError
from monitor_service.limits import MAX_RUN_EVENTS
from sampler_adapters import Bath, attach, run_sampler
from sampler_adapters.bits.strings import check_size
from sampler_adapters.physics import mixed_field_ising, xxz
from sampler_adapters.qiskit.pubs import most_schedules


def maker_of(model, ancillas):
    bath = Bath(model, beta=1, ancillas=ancillas, backend="aer")
    return bath._pub_maker(bath.start("hot"), {})


def most(maker, depth, shots, pubs=1, held=0):
    return most_schedules([(maker, depth)] * pubs, shots, is_ibm=False, is_paid=True, held=held)


@pytest.mark.parametrize("pubs", [1, 2])
def test_a_job_of_60_spins_is_cut_down_to_what_can_be_read(pubs):
    with pytest.raises(InvalidInputError):
        check_size(1000 * 1000, 64 * 20)
    schedules = most(maker_of(mixed_field_ising(60), 20), 64, 1000, pubs)
    assert schedules * pubs > 100
    check_size(pubs * schedules * 1000, 64 * 20 + 2 * 60)


def test_pubs_to_submit_by_hand_are_refused_if_their_result_could_not_be_read():
    bath = Bath(mixed_field_ising(60), beta=1, ancillas=20, backend="aer", shots_per_schedule=1000)
    with pytest.raises(InvalidInputError, match=r"too large to attach; give a job at most 7\d\d schedules"):
        bath.pubs(64, 1000, seed=0, starts="hot")


def test_a_job_leaves_room_for_every_event_that_it_could_give():
    maker = maker_of(mixed_field_ising(60), 20)
    assert most(maker, 64, 100, held=MAX_RUN_EVENTS - 1_000_000) == 1_000_000 // (64 * 20 * 100)
    with pytest.raises(InvalidInputError, match="events of a run"):
        most(maker, 64, 100, held=MAX_RUN_EVENTS - 100_000)


def test_a_group_that_could_have_too_many_events_is_refused():
    five_bases = maker_of({"ZZ": 1, "XX": 1, "YY": 1, "XY": 1, "YZ": 1}, 2)
    assert most(five_bases, 100, 1000) >= 5
    with pytest.raises(InvalidInputError, match=r"5 × 1,200 shots.*events of a group"):
        most(five_bases, 100, 1200)


def job(schedule_seed, bits_seed, *, start="hot", schedules=30, shots=1, **pulse):
    """As the release's `run_sampler` submitted it: the manifest has no goal."""
    bath = Bath(xxz(4), beta=1, ancillas=2, backend="aer", **pulse)
    values, manifest = bath._framed(bath.start(start)).draw(4, schedules, np.random.default_rng(schedule_seed))
    rng = np.random.default_rng(bits_seed)
    bits = {name: rng.random((len(values), shots, width)) < 0.3 for name, width in manifest.registers.items()}
    data = DataBin(**{name: BitArray.from_bool_array(each) for name, each in bits.items()}, shape=(len(values),))
    return PrimitiveResult([SamplerPubResult(data, {"circuit_metadata": manifest.metadata})])


def test_a_flat_pulse_is_never_judged_by_balance_in_silence(caplog):
    assert attach(job(1, 1), starts="hot", progress=False).config.goal == "steady"
    assert "judged by the goal steady" in caplog.text
    assert attach(job(1, 1), starts="hot", goal="balance", progress=False).config.goal == "balance"
    assert "says nothing of them" in caplog.text


def test_repeated_schedules_are_left_out_also_after_a_restart(monitor):
    settings = {"starts": "hot,cold", "name": "ring", "monitor": monitor.address, "progress": False}
    first = attach(job(1, 1), job(1, 2), job(2, 3), job(1, 4, start="cold"), **settings)
    assert (list(first.skipped), first.status.shots) == (["result 2"], 90)
    second = attach(job(1, 5, schedules=60), job(1, 1), job(3, 6), **settings)
    assert (list(second.skipped), second.status.shots) == (["result 1"], 120)


def test_fresh_schedules_are_not_taken_for_repeats():
    large = attach(*(job(seed, seed, schedules=6000) for seed in range(3)), starts="hot", progress=False)
    fixed = {"pulse": "gaussian", "splitting": 2, "ancilla_state": "ground"}
    alike = attach(job(1, 1, **fixed), job(2, 2, **fixed), starts="hot", progress=False)
    assert (large.skipped, alike.skipped, alike.results) == ({}, {}, 2)


def test_an_error_of_any_sampler_carries_the_record_so_far():
    class Failing(Bath):
        batches = 0

        def shots(self, start=None):
            source = super().shots(start)

            def sample(*arguments):
                self.batches += 1
                return source(*arguments) if self.batches == 1 else 1 / 0

            return sample

        measured_shots = shots

    with pytest.raises(ZeroDivisionError) as caught:
        run_sampler(Failing({"Z": 1}, beta=1, backend="aer"), progress=False)
    assert caught.value.run_result.record.shots.sum() == 40
