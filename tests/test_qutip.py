import numpy as np
import pytest
import qutip

from monitor_service import InvalidInputError
from sampler_adapters.qutip import chain_from_mcsolve, ensemble_from_mcsolve

UP, DOWN = qutip.create(2), qutip.destroy(2)


def solve(times, trajectories, **options):
    options = {"progress_bar": False, **options}
    return qutip.mcsolve(
        qutip.num(2), qutip.basis(2, 0), times, [UP, DOWN], ntraj=trajectories, seeds=1, options=options
    )


def test_a_qubits_chain_gains_and_loses_energy_in_turn():
    result = solve([5, 45], 1)
    batch = chain_from_mcsolve(result, [1, -1], [0, 1], delta=0.1, steps_before=1000)
    assert len(batch) == len(result.col_times[0]) > 20
    assert np.array_equal(batch.omega, (-1.0) ** np.arange(len(batch)))
    assert np.array_equal(batch.label, batch.omega < 0)
    assert np.allclose(5 + 0.1 * (batch.step - 1000.5), result.col_times[0], atol=0.05, rtol=0)
    assert batch.steps_done == 1400


def test_an_ensemble_keeps_silent_trajectories_and_drops_noise():
    result = solve([0, 0.3], 30)
    batch = ensemble_from_mcsolve(result, [1, np.nan], delta=0.1)
    assert batch.size.tolist() == [list(which).count(0) for which in result.col_which]
    assert ({0, 1} <= set(batch.size), set(batch.depth)) == (True, {3})


def test_what_would_mislead_the_rule_is_refused():
    with pytest.raises(InvalidInputError, match="weighted"):
        ensemble_from_mcsolve(solve([0, 1], 3, improved_sampling=True), [1, -1], delta=0.1)
    with pytest.raises(InvalidInputError, match="one trajectory"):
        chain_from_mcsolve(solve([0, 1], 2), [1, -1], delta=0.1)
    with pytest.raises(InvalidInputError, match="each of the 2"):
        chain_from_mcsolve(solve([0, 1], 1), [1], delta=0.1)
