import shutil
from functools import partial

import numpy as np
import pytest

from monitor_service import InvalidInputError
from sampler_adapters import sweep
from testbed.swept import QUICK, spin

GRID = {"beta": [0.5, 1], "field": [1]}


@pytest.fixture
def folder(scanned, tmp_path):
    return shutil.copytree(scanned[1], tmp_path / "scan")


@pytest.fixture
def resume(folder, threads):
    """Gives the result, and the values of β that were run."""

    def run(make=spin, points=GRID, **changes):
        new = []
        found = sweep(make, points, folder=folder, executor=threads, **QUICK | {"progress": new.append} | changes)
        return found, [row["beta"] for row in new]

    return run


def test_a_larger_grid_runs_only_what_is_new_and_a_failed_point_is_tried_again(scanned, folder, resume):
    (folder / "points/.0123.json.ab.partial").write_text('{"vers')
    grid = {"field": [1.0], "beta": [0.75, 1.0, 0.5]}
    found, ran = resume(lambda beta, field: spin(beta, field) if beta != 0.75 else 1 / 0, grid)
    assert (ran, found.seed, found.rows[0]["reason"]) == ([0.75], 7, "failed")
    assert (found.rows[:0:-1], found.statuses[:0:-1]) == (scanned[0].rows, scanned[0].statuses)
    found, ran = resume(spin, grid)
    assert (ran, found.rows[0]["reason"]) == ([0.75], "converged")
    found, ran = resume(spin, grid, errors=[0.05])
    assert ran == []
    assert "depth_for_0.05_low" in found.columns


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seed": 8}, "seed 7, not 8"),
        ({"max_shots": 10**6}, "max_shots unset, not 1000000"),
        ({"memory_tolerance": None}, "memory_tolerance 0.3, not unset"),
        ({"observables": {"z": "Z0"}}, "observable z unset, not Z0"),
        ({"make": lambda beta, field: spin(beta, 2 * field)}, "another sampler at beta=0.5,field=1"),
    ],
)
def test_other_settings_are_refused_and_the_folder_is_left_as_it_was(folder, resume, changes, cause):
    before = {path: path.read_bytes() for path in folder.rglob("*.json")}
    with pytest.raises(InvalidInputError, match=cause):
        resume(**changes)
    assert {path: path.read_bytes() for path in folder.rglob("*.json")} == before


def test_operators_states_and_files_are_compared_by_their_content(tmp_path, threads):
    (operator := tmp_path / "operator.txt").write_text("1.0 Z\n")
    given = {"observables": {"a": {"X": 1}, "b": str(operator)}, "starts": {"up": np.array([1, 0]), "hot": "hot"}}

    def run(field=1, **changes):
        settings = QUICK | given | changes
        make = partial(spin, field=field)
        return sweep(make, {"beta": [1]}, folder=tmp_path / "scan", executor=threads, max_shots=200, **settings).rows

    first = run()
    assert first[0]["reason"] == "budget_exhausted"
    assert run(1.0, starts={"up": np.array([1.0, 0.0]), "hot": "hot"}) == first
    with pytest.raises(InvalidInputError, match="observable a"):
        run(observables=given["observables"] | {"a": {"X": 2}})
    with pytest.raises(InvalidInputError, match="starts"):
        run(starts={"up": np.array([0, 1]), "hot": "hot"})
    with pytest.raises(InvalidInputError, match="the sampler's field 1, not 2"):
        run(2)
    operator.write_text("2.0 Z\n")
    with pytest.raises(InvalidInputError, match="observable b"):
        run()


def test_a_mistake_that_failed_every_point_does_not_spoil_the_folder(tmp_path, threads):
    run = partial(sweep, spin, {"beta": [1]}, folder=tmp_path, executor=threads, **QUICK)
    assert "max_shots" in run(max_shots=-1).rows[0]["error"]
    assert run(max_shots=200).rows[0]["shots"] == 200


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "has version 2"),
        ('"verdict"', '"verdi', "is damaged"),
        ('"seed": 7', '"seed": 6', "seed 6, not 7"),
        ('\\"field\\": 1', '\\"field\\": 2', "holds another point"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_named(folder, resume, old, new, cause):
    path = next((folder / "points").iterdir())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InvalidInputError, match=f"{path.name}.*{cause}"):
        resume()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InvalidInputError, match="neither a sweep nor an empty folder"):
        sweep(spin, GRID, folder=tmp_path)


def test_a_run_that_was_interrupted_in_its_worker_is_not_kept(folder, resume):
    def interrupted(beta, field):
        def shots(*_):
            raise KeyboardInterrupt

        sampler = spin(beta, field)
        sampler.observed_shots = lambda *_: shots
        return sampler

    found, _ = resume(interrupted, {"beta": [2], "field": [1]})
    assert "interrupted before a verdict" in found.rows[0]["error"]
    assert len(list((folder / "points").iterdir())) == 2
