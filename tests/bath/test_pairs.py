"""Circuits whose starts share their schedules."""

import numpy as np
import pytest
from qiskit_aer.primitives import SamplerV2

from monitor_service import InvalidInputError
from sampler_adapters import Bath, OneAncillaSampler, attach, run_sampler
from sampler_adapters.driver import PairedSource
from sampler_adapters.planning import plan

MEMBERS = [("hot", 4), ("cold", 4), ("hot", 2), ("cold", 2)]
SPIN = {"Z": 1.0}


def assert_shares_schedules(record, pairs):
    """Each round's splitting is drawn, so equal splittings are one schedule."""
    assert list(zip(record.start.tolist(), record.depth.tolist(), strict=True)) == MEMBERS * pairs
    assert (record.pair.reshape(pairs, 4) == record.pair[::4, None]).all()
    assert len(set(record.pair.tolist())) == pairs
    rounds_left = record.depth.repeat(record.size) - record.step
    rounds = set(zip(record.pair.repeat(record.size), rounds_left, strict=True))
    assert len(rounds) == len(np.unique(np.abs(record.omega))) > pairs


@pytest.mark.parametrize("backend", ["aer", "cirq"])
def test_every_circuit_of_a_pair_runs_the_end_of_one_schedule(backend):
    bath = Bath(SPIN, beta=1, paulis="Z", backend=backend, shots_per_schedule=20)
    record = plan(bath, goal="steady").shots(bath).sample(MEMBERS, 4, np.random.default_rng(0))
    assert_shares_schedules(record, 4)
    # A coupling through Z flips the ancilla with a chance that the round's splitting alone decides.
    flips = np.zeros((len(record), 4))
    np.add.at(flips, (np.arange(len(record)).repeat(record.size), record.depth.repeat(record.size) - record.step), 1)
    last_two = flips[:, :2].reshape(4, len(MEMBERS), 2)
    assert last_two.var(axis=1, ddof=1).mean() < 20 / 4 < last_two.var() / 2


def test_one_ancilla_shares_its_schedules_too():
    sampler = OneAncillaSampler(SPIN, beta=1, strength=1.5, backend="aer", shots_per_schedule=20)
    record = plan(sampler, goal="steady").shots(sampler).sample(MEMBERS, 1, np.random.default_rng(0))
    assert record.pair.tolist() == [record.pair[0]] * 4
    assert len(set(np.abs(record.omega).tolist())) <= 4


def test_a_run_on_aer_is_made_of_pairs():
    bath = Bath(SPIN, beta=1, backend="aer", shots_per_schedule=10)
    result = run_sampler(bath, seed=1, max_shots=600, progress=False)
    assert (result.status.reason, result.status.shots) == ("budget_exhausted", 600)
    assert result.record.start[:4].tolist() == ["hot", "cold"] * 2
    assert result.record.pair[0] == result.record.pair[1] != result.record.pair[2]


@pytest.mark.parametrize("backend", ["numpy", "aer", "cirq"])
def test_a_simulation_with_one_shot_a_schedule_has_no_pairs(backend):
    bath = Bath(SPIN, beta=1, backend=backend)
    assert not isinstance(plan(bath, goal="steady").shots(bath), PairedSource)


def test_pubs_come_back_as_pairs():
    bath = Bath(SPIN, beta=1, backend="aer", shots_per_schedule=60)
    job = SamplerV2(seed=1).run(bath.pubs(4, 3, seed=0, with_half_depth=True))
    assert_shares_schedules(attach(job.result()).record, 3)
    with pytest.raises(InvalidInputError, match="even depth"):
        bath.pubs(5, 3, seed=0, with_half_depth=True)
