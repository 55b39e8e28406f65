"""Samplers, rules, results and errors cross to a spawned process, and go on there as they would have here."""

import copy
import gc
import multiprocessing
import pickle
import pkgutil
import weakref
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from operator import methodcaller

import cirq
import numpy as np
import pytest

import monitor_service
from monitor_service import ChainRule, EventBatch, InvalidInputError, MonitorError
from monitor_service.records.cells import BadRowError
from monitor_service.rule.kinds import new_rule
from sampler_adapters import Bath, OneAncillaSampler, Simulator, WeakMeasurement, run_sampler
from sampler_adapters.physics import ising
from sampler_adapters.physics.evolution.transition_rates import custom_rate
from sampler_adapters.qiskit import backends
from testbed.streams import CONFIG, ENSEMBLE, NEVER, TWO_STARTS, columns, full_record, shots, two_start_shots


@pytest.fixture(scope="module")
def elsewhere():
    """Calls a function in a spawned process, which loads Qiskit and Cirq sooner without a garbage collector."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=gc.disable) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(timeout=200)


def fermi(omega):
    return (1 - np.tanh((omega + 0.5) / 2)) / 2


PAIR = ising(2)
ONE_ANCILLA = partial(OneAncillaSampler, ising(1), beta=1, envelope_width=0.5, cutoff=2, slices=8)
BATH = partial(Bath, PAIR, beta=1)
SAMPLERS = {
    "metropolis": partial(Simulator, PAIR, beta=1, delta=0.1),
    "gaussian": partial(Simulator, PAIR, beta=1, delta=0.1, rate="gaussian"),
    "glauber": partial(Simulator, PAIR, beta=1, delta=0.1, rate="glauber", sigma_e=0),
    "mixture": partial(Simulator, PAIR, beta=1, delta=0.1, rate_mixture="0.5:1,2:3"),
    "custom": lambda: Simulator(PAIR, beta=1, delta=0.1, rate=custom_rate(fermi)),
    "register": partial(Simulator, PAIR, beta=1, delta=0.1, register_qubits=5),
    "weak-aer": partial(WeakMeasurement, ising(1), beta=1, delta=0.5),
    "one-ancilla-numpy": ONE_ANCILLA,
    "one-ancilla-aer": partial(ONE_ANCILLA, backend="aer"),
    "bath-numpy": BATH,
    "bath-gaussian": partial(BATH, pulse="gaussian"),
    "bath-shaped": partial(BATH, pulse=np.cos, duration=1),
    "bath-aer": partial(BATH, backend="aer"),
    "bath-mps": partial(BATH, backend="aer_mps", bond_dimension=4),
    "bath-cirq": partial(BATH, backend="cirq"),
    "bath-cirq-object": lambda: BATH(backend=cirq.Simulator(seed=1)),
    "bath-fake": partial(BATH, backend="fake_manila", misread="backend"),
    "bath-fake-object": lambda: BATH(backend=backends.find_backend("fake_manila")),
}


def use(sampler):
    """Everything that a run asks of a sampler, and so everything that it may keep from one."""
    start = sampler.start("hot")
    config = sampler.config(goal="steady", kind="ensemble", base_depth=2, starts={"hot": 0, "cold": -1})
    sizes = [str(size) for size in sampler.sizes(config, start)]
    batch = sampler.measured_shots(start)(24, 4, np.random.default_rng(1))
    return sampler.description, config, sizes, sampler.floor_phrase, columns(batch)


def use_and_return(pickled):
    """A new sampler's outcome, and the sampler as it is afterwards."""
    sampler = pickle.loads(pickled)
    return use(sampler), sampler


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_makes_the_same_shots_elsewhere_before_and_after_it_has_run(elsewhere, name):
    sampler = SAMPLERS[name]()
    first, returned = elsewhere(use_and_return, pickle.dumps(sampler))
    assert first == use(sampler)
    assert use(returned) == use(sampler)


def test_a_device_that_was_given_by_name_is_looked_up_again_and_its_account_stays_behind(monkeypatch):
    sampler = BATH(backend="ibm_fez")
    monkeypatch.setattr(backends, "find_backend", lambda name, instance: f"{name} with a token")
    assert sampler.backend == "ibm_fez with a token"
    assert b"with a token" not in (pickled := pickle.dumps(sampler))
    assert pickle.loads(pickled).backend == "ibm_fez with a token"


def test_a_chain_goes_on_elsewhere(elsewhere):
    next(chain := SAMPLERS["metropolis"]().chain(seed=1))
    assert columns(elsewhere(next, chain)) == columns(next(chain))


def finish(rule, batch):
    status = rule.with_detail(rule.push(batch))
    return status, list(rule.checkpoints)


METROPOLIS = NEVER.replace(rate="metropolis")
STUCK_RECORD = EventBatch(np.tile(full_record(500).omega, 12))
RULES = {
    "converges": (CONFIG.replace(tolerance=0.1), full_record(20_000)),
    "off-target": (METROPOLIS, full_record(6000, mean=0.5)),
    "repeats": (NEVER, STUCK_RECORD),
    "temperature": (CONFIG.replace(goal="temperature", rate="gaussian", rate_width=1), full_record(6000)),
    "table": (NEVER.replace(rate="custom", rate_table=((-9, 1), (-0.5, 1), (9, np.exp(-9.5)))), full_record(6000)),
    "ensemble": (ENSEMBLE, shots(3000)),
    "two-starts": (TWO_STARTS, two_start_shots(1500)),
}


@pytest.mark.parametrize("taken", [0, 1700])
@pytest.mark.parametrize("name", RULES)
def test_a_copy_of_a_rule_goes_on_to_the_same_status(elsewhere, name, taken):
    config, record = RULES[name]
    rule = new_rule(config)
    if taken:
        rule.push(record[:taken])
    expected = finish(new_rule(config), record)
    assert elsewhere(finish, rule, record[taken:]) == expected
    assert finish(copy.deepcopy(rule), record[taken:]) == expected


def test_a_copy_of_a_chain_rule_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        reference = weakref.ref(pickle.loads(pickle.dumps(ChainRule(METROPOLIS))))
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("settings", [{"tolerance": 0.2}, {"goal": "temperature", "max_shots": 500}])
def test_a_run_made_elsewhere_returns_its_whole_result(elsewhere, settings):
    run = partial(run_sampler, SAMPLERS["metropolis"](), seed=1, progress=False, **settings)
    here, there = run(), elsewhere(run)
    assert (there.status, there.config, there.checkpoints) == (here.status, here.config, here.checkpoints)
    assert columns(there.record) == columns(here.record)
    assert elsewhere(methodcaller("_repr_html_"), here) == here._repr_html_()


def kinds_of(error):
    return [error, *(kind for child in error.__subclasses__() for kind in kinds_of(child))]


def throw(error):
    raise error


def test_every_error_is_raised_from_elsewhere_with_its_details(elsewhere):
    for module in pkgutil.walk_packages(monitor_service.__path__, "monitor_service."):
        import_module(module.name)
    plain = [kind for kind in kinds_of(MonitorError) if kind.__init__ is MonitorError.__init__]
    assert InvalidInputError in plain
    for error in (BadRowError(3, "why"), *(kind("why", field="beta", index=1, expected_index=2) for kind in plain)):
        with pytest.raises(type(error), match=r"^why$") as raised:
            elsewhere(throw, error)
        assert (type(raised.value), vars(raised.value)) == (type(error), vars(error))
