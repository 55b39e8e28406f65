import csv
import math
from dataclasses import replace

import numpy as np
import pytest

from monitor_service import Interval, InvalidInputError, Relaxation, RunWarning
from monitor_service.model.relaxation import Decay, DepthForError
from sampler_adapters import Simulator, SweepResult, run_sampler, sweep
from sampler_adapters.physics import System
from sampler_adapters.sweeps.rows import RowLayout
from testbed.swept import QUICK, spin


def test_a_row_has_the_readings_of_the_run_that_its_seed_repeats(scanned):
    row = scanned[0].rows[1]
    status = run_sampler(spin(1), seed=row["run_seed"], **QUICK).status
    assert status == scanned[0].statuses[1]
    assert list(row)[:3] == ["beta", "field", "reason"]
    assert (row["reason"], row["sufficient_depth"]) == ("converged", status.sufficient_depth)
    assert (row["shots"], row["steps"], row["error"]) == (status.shots, status.steps, None)
    for name, reading in {"energy": status.energy, "beta_read": status.temperature, **status.observables}.items():
        assert (row[name], row[f"{name}_low"], row[f"{name}_high"]) == (reading.value, reading.low, reading.high)
    fitted = status.relaxation.depth_for(0.01)
    assert (row["relaxation_time"], row["depth_for_0.01_high"]) == (status.relaxation.time.value, fitted.high)
    for row in scanned[0].rows:
        assert abs(row["energy"] + math.tanh(row["beta"])) < row["energy_high"] - row["energy_low"]


def test_a_row_depends_on_the_seed_and_its_point_alone(scanned, threads):
    points = [{"field": 1, "beta": 0.75}, {"field": np.int8(1), "beta": np.float64(1.0)}]
    again = sweep(spin, points, seed=np.int64(7), executor=threads, **QUICK)
    assert again.rows[1] == scanned[0].rows[1]
    assert type(again.rows[1]["field"]) is int
    other = sweep(spin, points[1:], seed=8, executor=threads, **QUICK)
    assert other.rows[0]["energy"] != again.rows[1]["energy"]
    assert len({row["run_seed"] for row in (*scanned[0].rows, again.rows[0], other.rows[0])}) == 4


@pytest.fixture(scope="module")
def troubled(threads):
    def make(kind):
        if kind == "stuck":
            return Simulator(System(np.diag([1.0, -1]), [np.diag([1.0, -1])], ["Z"]), beta=1, sigma_e=0.5, delta=0.1)
        if kind.startswith("="):
            raise RuntimeError(kind)
        return spin(1) if kind == "fine" else None

    kinds = ["stuck", "=<b>$\\frac$\n", "nothing", "fine"]
    return sweep(make, {"kind": kinds}, seed=1, executor=threads, observables={"z": "Z0"}, **QUICK)


def test_a_trapped_or_failed_point_says_so_and_shows_no_reading(troubled):
    stuck, raised, nothing, fine = troubled.rows
    assert [row["reason"] for row in troubled.rows] == ["trapped", "failed", "failed", "converged"]
    assert raised["error"] == "RuntimeError: =<b>$\\frac$\n"
    assert "must return a Sampler" in nothing["error"]
    assert troubled.statuses[0].energy is not None
    for row in (stuck, raised, nothing):
        assert [row[name] for name in ("energy", "energy_low", "z", "relaxation_time")] == [None] * 4
    assert fine["z"] == pytest.approx(fine["energy"])


def test_starts_that_still_differ_when_the_budget_ends_give_no_pooled_energy(scanned):
    ended = replace(scanned[0].statuses[0], reason="budget_exhausted")
    apart = replace(ended, warnings=(RunWarning("starts_differ", ""),))
    rows = [RowLayout([], [], ()).of_status({}, 0, status) for status in (ended, apart)]
    assert [row["energy"] for row in rows] == [ended.energy.value, None]


def test_a_fit_gives_the_time_and_the_depths_unless_the_run_is_trapped(scanned):
    depths = (DepthForError(0.05, 310, 280, 350), DepthForError(0.001, 700, 600, 850))
    fit = Decay(first_depth=20, time=Interval(100, 90, 120), depths=depths, p_value=0.5)
    fitted = replace(scanned[0].statuses[0], relaxation=Relaxation(("hot", "cold"), "energy", fit=fit, slower=("z",)))
    weak = replace(fitted, relaxation=Relaxation(("hot", "cold"), "energy", reason="weak_signal"))
    statuses = (fitted, weak, replace(fitted, reason="trapped"), replace(fitted, relaxation=None))
    row, *others = (RowLayout([], [], [0.05, 0.001]).of_status({}, 0, status) for status in statuses)
    expected = {
        "relaxation_time": [90, 100, 120],
        "depth_for_0.05": [280, 310, 350],
        "depth_for_0.001": [600, 700, 850],
    }
    assert {name: [row[name + end] for end in ("_low", "", "_high")] for name in expected} == expected
    assert (row["relaxation_reason"], row["slower_observables"]) == (None, "z")
    assert [each["relaxation_reason"] for each in others] == ["weak_signal", "starts_apart", "no_curve"]
    assert [each["depth_for_0.05"] for each in others] == [None] * 3


def test_an_unasked_observable_gives_way_to_a_parameter(scanned):
    row = RowLayout(["overlap"], [], ()).of_status({"overlap": "mine"}, 0, scanned[0].statuses[0])
    assert (row["overlap"], row["overlap_read"]) == ("mine", scanned[0].rows[0]["overlap"])


def test_files_and_frames_have_every_digit_and_keep_text_as_text(troubled, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    pytest.importorskip("pandas")
    troubled.to_parquet(tmp_path / "rows.parquet")
    filled = [dict.fromkeys(troubled.columns) | row for row in troubled.rows]
    assert parquet.read_table(tmp_path / "rows.parquet").to_pylist() == filled
    troubled.to_csv(tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(newline="") as file:
        lines = list(csv.DictReader(file))
    assert [line["energy"] for line in lines] == ["", "", "", repr(filled[3]["energy"])]
    assert lines[1]["kind"] == " =<b>$\\frac$\n"
    frame = troubled.to_frame()
    assert list(frame.columns) == troubled.columns
    assert frame["energy"].isna().tolist() == [True, True, True, False]
    assert frame["relaxation_time"].dtype == float
    assert "<b>" not in troubled._repr_html_()
    assert len(str(troubled).splitlines()) == 6
    with pytest.raises(InvalidInputError, match="cannot write"):
        troubled.to_csv(tmp_path / "nowhere/rows.csv")


def made_up(*points):
    """A result from tuples of a size, β, a reason and an energy."""
    rows = [
        RowLayout([], [], ()).without_status({"n": n, "beta": beta}, 0, reason)
        | {"met_goal": reason == "converged"}
        | ({} if energy is None else {"energy": energy, "energy_low": energy - 1, "energy_high": energy + 2})
        for n, beta, reason, energy in points
    ]
    return SweepResult(rows=rows, statuses=[None] * len(rows), parameters=("n", "beta"), seed=0)


def test_the_plot_has_each_interval_and_marks_what_is_missing(tmp_path):
    figures = pytest.importorskip("matplotlib.figure")
    found = made_up(
        (4, 1, "budget_exhausted", -4.0), (3, 1, "converged", -3.0), (9, 1, "trapped", None), (3, 2, "converged", -5.0)
    )
    given = figures.Figure().add_subplot()
    assert found.plot(x="n", y="energy", ax=given, output=tmp_path / "plot.svg") is given
    bars = [segment.tolist() for segment in given.containers[0].lines[2][0].get_segments() if len(segment)]
    assert bars == [[[3, -4], [3, -1]], [[4, -5], [4, -2]]]
    marked = {(line.get_marker(), line.get_mfc(), *line.get_xdata()) for line in given.lines}
    assert {("x", "C0", 9), ("o", "white", 4)} <= marked
    assert given.get_xlim()[1] > 9
    assert given.get_ylim()[1] < 0
    keys = [text.get_text().replace("\n", " ") for text in given.get_legend().get_texts()]
    assert keys == ["β = 1", "β = 2", "no value: trapped", "short of the goal: budget exhausted"]
    for arguments in ({"x": "energy"}, {"y": "reason"}, {"by": "size"}, {"output": "plot.bmp"}):
        with pytest.raises(InvalidInputError, match=f"{next(iter(arguments))} is"):
            found.plot(**arguments)


def test_a_plot_against_any_text_shows_itself(troubled):
    pytest.importorskip("matplotlib")
    assert troubled.plot(y="z")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("points", "arguments", "cause"),
    [
        ({"beta": 1}, {}, "give a list of values"),
        ({"beta": "12"}, {}, "give a list of values"),
        ({"beta": []}, {}, "no values of beta"),
        ([], {}, "no points"),
        ([1, 2], {}, "list of dicts"),
        ({"beta": [1, 1.0]}, {}, "beta=1 is given twice"),
        ({"beta": [math.nan]}, {}, "beta has the value nan"),
        ({"beta": [print]}, {}, "sweep over names"),
        ({"energy_low": [1]}, {}, "'energy_low' has the name of a column"),
        ({"z": [1]}, {"observables": {"z": "Z0"}}, "'z' has the name of a column"),
        ({"beta": [1]}, {"observables": {"steps": "Z0"}}, "two columns named 'steps'"),
        ({"beta": [1]}, {"errors": [5]}, "between 0 and 1"),
        ({"beta": [1]}, {"max_shot": 5}, "max_shot is neither"),
        ({"beta": [1]}, {"goal": "cold"}, "goal is 'cold'"),
        ({"beta": [1]}, {"store": "runs.db"}, "cannot share a store"),
        ({"beta": [1]}, {"seed": -1}, "seed is -1"),
        ({"beta": [1]}, {"jobs": 0}, "jobs is 0"),
        ({"beta": [1]}, {"executor": "dask"}, "must be a concurrent.futures.Executor"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(points, arguments, cause, tmp_path):
    with pytest.raises(InvalidInputError, match=cause):
        sweep(lambda **_: spin(1), points, folder=tmp_path / "scan", **arguments)
    assert not (tmp_path / "scan").exists()


def test_a_function_that_cannot_serve_is_refused():
    with pytest.raises(InvalidInputError, match="cannot take the point size=3"):
        sweep(spin, {"size": [3]})
    with pytest.raises(InvalidInputError, match="was given a Simulator"):
        sweep(spin(1), {"beta": [1]})
    unsendable = (beta for beta in [1])
    with pytest.raises(InvalidInputError, match="cannot be sent to a worker"):
        sweep(lambda beta: spin(next(unsendable)), {"beta": [1]}, progress=False)
