import sys

import matplotlib
import numpy as np
import pytest
from typer.testing import CliRunner

from monitor_service import InvalidInputError
from monitor_service.cli.app import app
from monitor_service.extras import MissingExtraError
from tests.views.states import STATES, send


def plot(*arguments):
    assert CliRunner().invoke(app, ["plot", *map(str, arguments)], catch_exceptions=False).exit_code == 0


@pytest.mark.parametrize(
    ("state", "suffix", "magic"),
    [("ensemble", "pdf", b"%PDF"), ("constant", "PNG", b"\x89PNG"), ("empty", "svg", b"<?xml")],
)
def test_a_run_is_drawn_in_each_format_and_its_title_is_not_tex(monitor, client, tmp_path, state, suffix, magic):
    send(client, state, *STATES[state][:2])
    output = tmp_path / f"figure.{suffix}"
    with matplotlib.rc_context({"text.usetex": True}):
        plot(state, "--output", output, "--title", r"$\nosuch{$ 50% 実験", "--monitor", monitor.address)
    assert output.read_bytes().startswith(magic)
    assert b"/Type3" not in output.read_bytes()


def test_a_file_gives_the_same_figure_as_its_run(monitor, client, tmp_path):
    config, record, _ = STATES["collecting"]
    send(client, "run", config, record)
    np.savetxt(tmp_path / "run.csv", record.omega, header="omega", comments="")
    plot("run", "-o", tmp_path / "run.svg", "--monitor", monitor.address)
    plot(tmp_path / "run.csv", "-o", tmp_path / "file.svg", "--beta", 1, "--sigma-e", 1)
    assert (tmp_path / "run.svg").read_text() == (tmp_path / "file.svg").read_text()
    plot("run", "-o", tmp_path / "one.svg", "--view", "region", "--monitor", monitor.address)
    assert [(tmp_path / name).read_text().count('id="axes_') for name in ("run.svg", "one.svg")] == [3, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "-o", "figure.jpg"], "must end in"),
        (["run", "-o", "absent/figure.svg", "--view", "region"], "cannot write"),
        (["run", "-o", "figure.svg", "--view", "depth"], "has history, region, histogram"),
        (["absent.csv", "-o", "figure.svg", "--center", 0], r"absent\.csv"),
    ],
)
def test_bad_input_is_named(monitor, client, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    send(client, "run", *STATES["empty"][:2])
    with pytest.raises(InvalidInputError, match=message):
        plot(*arguments, "--monitor", monitor.address)


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingExtraError, match="'plot'"):
        plot("run", "-o", "figure.svg")
