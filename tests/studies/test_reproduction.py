import json
import math
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from monitor_service import ChainRule, EventBatch, InvalidInputError, RunConfig
from sampler_adapters.cli.app import app
from sampler_adapters.studies.reproduction import Design, run_study
from sampler_adapters.studies.reproduction.experiments import naive_cost, run_chains
from sampler_adapters.studies.reproduction.tasks import Task

TINY = Design(qubits=(3,), betas=(0.5, 1.0), tolerances=(0.15, 0.12), trajectories=4, ensemble_repeats=(1,))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, run_study(TINY, folder, jobs=1)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


@pytest.fixture
def command(copy, monkeypatch):
    monkeypatch.setattr(Design, "quick", lambda seed: TINY)
    return lambda *flags: CliRunner().invoke(app, ["reproduce", "--quick", "--output", str(copy), *flags])


@pytest.mark.parametrize(
    ("time", "t0", "extra", "linear_k", "geometric_k"),
    [(23.55, 1, 2, 24, 5), (16, 1, 0, 16, 4), (16.01, 0.5, 3, 33, 6), (0, 2, 1, 1, 0)],
)
def test_naive_costs_match_the_closed_forms(time, t0, extra, linear_k, geometric_k):
    design = Design(first_node=t0, verification_nodes=extra)
    cost = naive_cost(energy_error=0.01, mixing_time=time, energy_variance=0.5, design=design)
    assert cost.shots_per_node == 19_208
    steps = 19_208 / 0.01
    assert cost.linear_steps == round(steps * t0 / 2 * (linear_k + extra) * (linear_k + extra + 1))
    assert cost.geometric_steps == round(steps * t0 * (2 ** (geometric_k + extra + 1) - 1))


def test_stops_agree_with_the_rule_on_the_same_record():
    case, records = TINY.cases[1], [[] for _ in range(TINY.trajectories)]
    chains = run_chains(case, TINY, 3, lambda index, batch: records[index].append(batch))
    config = RunConfig(beta=1, sigma_e=1, tolerance=0.15, check_every_steps=1000, check_growth=0, guards=False)
    assert len(set(map(len, records))) > 1
    for batches, step, events in zip(records, chains.steps, chains.events, strict=True):
        status = ChainRule(config).push(EventBatch.join(batches))
        assert status.converged
        assert (status.checkpoint.step, status.checkpoint.events) == (step, events)
        assert step % 1000 == 0
        assert batches[-2].steps_done < step


def test_the_summary_has_the_papers_statistics(finished):
    folder, results = finished
    first, row = results.series("ising", 3)
    steps = json.loads((folder / "tasks/ising-n3-beta1.0-chains.json").read_text())["outcome"]["steps"]
    interval = stats.ttest_1samp(steps, 0).confidence_interval()
    assert row.chains.mean_steps + row.chains.half_width * np.array([-1, 1]) == pytest.approx(interval)
    assert row.exact.relaxation_time == pytest.approx(23.55184, rel=1e-4)
    assert row.exact.energy_errors[-1] == pytest.approx(1e-3)
    assert results.scales["ising"] == pytest.approx(
        (first.chains.mean_steps / 14.91932 + np.mean(steps) / 23.55184) / 2
    )
    assert first.exact.tolerance_time == 0 < row.exact.tolerance_time
    assert all(run.reason == "converged" for row in results.cases for run in row.ensembles)


def test_resuming_in_other_processes_gives_the_same_numbers(finished, tmp_path):
    def interrupt(now):
        if now.done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(TINY, tmp_path, jobs=1, on_advance=interrupt)
    (tmp_path / "tasks/.ising-n3-beta1.0-chains.json.1.partial").write_text('{"vers')
    seen = []
    run_study(TINY, tmp_path, jobs=2, on_advance=seen.append)
    assert sum(now.finished is not None for now in seen) == 12 - 5
    assert seen[-1].share == pytest.approx(1)
    assert (tmp_path / "results.json").read_bytes() == (finished[0] / "results.json").read_bytes()


def test_seeds_and_repeats_give_different_records():
    tasks = [Task(replace(TINY, seed=seed), TINY.cases[0], "ensemble", k) for seed, k in [(0, 0), (0, 1), (1, 0)]]
    assert len({task.run(lambda _: None) for task in tasks}) == 3


def test_a_folder_with_other_settings_is_refused(copy):
    with pytest.raises(InvalidInputError, match="seed 0, not 1"):
        run_study(replace(TINY, seed=1), copy)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "results.md").write_text("mine")
    with pytest.raises(InvalidInputError, match="neither a study nor an empty folder"):
        run_study(TINY, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [('"version": 1', '"version": 2', "version 2"), ("}}", "", "damaged"), ('"steps"', '"stops"', "damaged")],
)
def test_an_unreadable_task_is_named(copy, old, new, cause):
    path = copy / "tasks/ising-n3-beta1.0-chains.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InvalidInputError, match=f"beta1.0-chains.json.*{cause}"):
        run_study(TINY, copy)


@pytest.mark.parametrize(
    "bad", [{"seed": -1}, {"trajectories": 1}, {"betas": (1, 1)}, {"qubits": ()}, {"tolerances": (0.1, math.nan)}]
)
def test_a_bad_design_names_its_field(bad):
    with pytest.raises(InvalidInputError, match=next(iter(bad))):
        Design(**bad)


def test_the_command_prints_json_and_draws_small_figures(command, copy):
    pytest.importorskip("matplotlib")
    assert json.loads(command("--json").stdout) == json.loads((copy / "results.json").read_text())
    sizes = [path.stat().st_size for path in copy.glob("*.p[dn][fg]")]
    assert len(sizes) == 4
    assert max(sizes) < 200_000


def test_without_matplotlib_the_command_says_so_first_and_gives_the_tables(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "sampler_adapters.studies.reproduction.figures", raising=False)
    result = command()
    assert result.exit_code == 0
    assert "'plot'" in result.stderr.splitlines()[0]
    assert "| Ising chain | 3 | 1 | 23.6 |" in result.stdout
