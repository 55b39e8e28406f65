"""No verdict depends on how a job's shots are listed, and no shot counts twice."""

import json
from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from monitor_service import EnsembleRule, GroupBatch, InvalidInputError, RunConfig
from monitor_service.rule.guards.copies import SeedWatch
from sampler_adapters.bits import Manifest, decode_bits
from sampler_adapters.qiskit.results import decode_result, inspect_result
from testbed.streams import codes, columns
from tests.attach.samples import manifest, memory_of, result_of, save

RULE = RunConfig(kind="ensemble", center=0, base_depth=8, tolerance=0.1)


def random_bits(seed, shots, steps=8, *, positive=0.5):
    return np.random.default_rng(seed).random((shots, 2 * steps)) < np.repeat([0.5, positive], steps)


def by_outcome(bits):
    return bits[np.lexsort(bits.T[::-1])]


@pytest.mark.parametrize("seed", range(5))
def test_sorted_shots_of_an_off_target_job_do_not_converge(seed):
    bits = random_bits(seed, 20_000, positive=0.6)
    # Sorted so that the balanced shots come first.
    imbalance = np.abs((bits[:, :8] * (2.0 * bits[:, 8:] - 1))[:, 4:].sum(axis=1))
    listed = bits[imbalance.argsort(kind="stable")]
    assert not EnsembleRule(RULE).push(decode_bits(listed, manifest())).converged
    assert columns(decode_bits(listed, manifest())) == columns(decode_bits(by_outcome(bits), manifest()))


def test_the_shots_of_a_schedule_give_one_group_in_any_order():
    flips = {"version": 1, "protocol": "one_ancilla", "steps": 3, "registers": {"c": 6}, "settings": {"center": 0}}
    fields = {"after": {"name": "c"}, "before": {"name": "c", "offset": 3}, "schedules": [{"frequency": [1, 2, 3]}]}
    bits, used = random_bits(0, 40, 3), Manifest.parse(flips | fields)
    assert columns(decode_bits(bits, used)) == columns(decode_bits(bits[::-1], used))


def test_a_job_counts_once_as_bits_as_memory_and_as_counts(attach, tmp_path):
    bits = random_bits(1, 300)
    manifest().write(tmp_path / "manifest.json")
    forms = (result_of(bits), memory_of(by_outcome(bits)), Counter(memory_of(bits)))
    for number, form in enumerate(forms):
        report = attach(save(tmp_path / f"{number}.json", form), "--manifest", tmp_path / "manifest.json", "--run", "r")
        assert report["shots"] == 300


@pytest.mark.parametrize("steps", [2, 8])
@pytest.mark.parametrize("form", [Counter, list])
def test_jobs_whose_seeds_overlap_are_named_and_left_out(attach, tmp_path, steps, form):
    pool = random_bits(2, 420, steps)
    manifest(steps).write(tmp_path / "manifest.json")
    for seed in range(20):
        save(tmp_path / f"{seed:02}.json", form(memory_of(pool[seed : seed + 400])))
    report = attach(tmp_path, "--manifest", tmp_path / "manifest.json", "--tolerance", 0.12)
    # Two steps have nine outcomes, and it takes a few results to show that those agree too well.
    assert (report["reason"], report["shots"] <= (1600 if steps == 2 else 400)) == ("collecting", True)
    assert "near seeds" in report["skipped"][str(tmp_path / "19.json")]


def test_aer_jobs_with_near_seeds_hold_the_stop_when_they_are_pushed_directly():
    circuit = QuantumCircuit(1, 16)
    for clbit in range(16):
        circuit.h(0)
        circuit.measure(0, clbit)
        circuit.reset(0)

    def judge(seeds):
        rule = EnsembleRule(RULE.replace(tolerance=0.07))
        for seed in seeds:
            job = AerSimulator(method="stabilizer").run(circuit, shots=500, seed_simulator=seed)
            rule.push(decode_result(dict(job.result().get_counts()), manifest()))
        return rule.status

    assert judge(range(0, 16 * 10**6, 10**6)).converged
    near = judge(range(16))
    assert (near.converged, "repeated_groups" in codes(near)) == (False, True)


@pytest.mark.parametrize(("steps", "shots"), [(1, 50), (1, 5000), (2, 300), (4, 40), (8, 2000)])
def test_independent_jobs_are_not_taken_for_copies(steps, shots):
    jobs = [decode_bits(random_bits([3, seed], shots + seed, steps), manifest(steps)) for seed in range(25)]
    seeds = SeedWatch()
    assert not any(seeds.twin_of("a job", job) for job in jobs)
    rule = EnsembleRule(RULE.replace(base_depth=steps, tolerance=10, consecutive_passes=10**6))
    assert not any("repeated_groups" in codes(rule.push(job)) for job in jobs)


def test_depths_that_take_turns_are_not_taken_for_copies():
    shallow, deep = (decode_bits(random_bits(steps, 3000, steps), manifest(steps)) for steps in (1, 2))
    turns = GroupBatch.join([each[at : at + 1] for at in range(3000) for each in (shallow, deep)])
    assert "repeated_groups" not in codes(EnsembleRule(RULE.replace(tolerance=1e-3)).push(turns))


@pytest.mark.parametrize("then", ["memory", "counts"])
@pytest.mark.parametrize("now", ["memory", "counts"])
def test_a_result_that_the_release_attached_counts_once(release, attach, monitor, tmp_path, then, now):
    memory = memory_of(random_bits(4, 300))
    manifest().write(tmp_path / "manifest.json")
    files = {"memory": save(tmp_path / "m.json", memory), "counts": save(tmp_path / "c.json", Counter(memory))}
    # With the same file, the same command finds its run without a name.
    flags = ("--manifest", tmp_path / "manifest.json", *(() if then == now else ("--run", "r")))
    name = json.loads(release.sample("attach", files[then], *flags, "--monitor", monitor.address, "--json"))["name"]
    report = attach(files[now], *flags)
    assert (report["name"], report["shots"]) == (name, 300)
    other = save(tmp_path / "other.json", memory_of(random_bits(5, 300)))
    assert attach(other, "--manifest", tmp_path / "manifest.json", "--run", name)["shots"] == 600


def test_a_result_that_the_release_left_half_stored_is_completed(attach, client, tmp_path):
    whole = inspect_result(result_of(random_bits(6, 300)), "job")
    with client.open_run("r", RULE.replace(tolerance=0.02), source=f"result-{whole.listed_digest}") as run:
        run.record_batch(whole.as_listed()[:120])
    assert attach(save(tmp_path / "a.json", result_of(random_bits(6, 300))), "--run", "r")["shots"] == 300


@pytest.mark.parametrize(
    ("shots", "cause"),
    [
        ({"1011": 23, "0100": 20}, "only one of the registers"),
        (["1011", "0100"], "only one of the registers"),
        ({"01 01": 5, "10 11": 3}, "only one of the registers"),
        ({"0": 108, "1": 83, "10": 103, "11": 106}, "binary with its leading zeros dropped, or a decimal integer"),
    ],
)
def test_shots_that_never_reach_the_manifests_width_are_refused(shots, cause):
    with pytest.raises(InvalidInputError, match=cause):
        decode_result(shots, manifest(3))


@pytest.mark.parametrize(
    "shots", [{"11": 1, "100001": 1}, {"0x3": 1, "0x21": 1}, {"0b11": 1, "0b100001": 1}, {3: 1, 33: 1}]
)
def test_dropped_zeros_are_read_where_nothing_else_fits(shots):
    assert sorted(decode_result(shots, manifest(3)).size.tolist()) == [1, 2]
