"""The examples in the README and the manual, run as written against a real monitor.

An example that cannot run here, or takes long, has `<!-- not run: why -->` above it. Its flags are still checked.
"""

import os
import re
import shlex
import subprocess
from pathlib import Path

import nbformat
import pytest
from typer.testing import CliRunner

from docs.generate import DOCS, NOTEBOOK, RUN_PAGES, TABLES, rendered
from docs.outputs import differences, notebook, with_outputs
from monitor_service import Reason, WarningCode
from monitor_service.cli.app import app as monitor_app
from sampler_adapters.cli.app import app as sample_app
from testbed.processes import SCRIPTS

ROOT = Path(__file__).parents[1]
PAGES = {str(path.relative_to(ROOT)): path for path in (ROOT / "README.md", *sorted(DOCS.rglob("*.md")))}
APPS = {"gibbs-monitor": monitor_app, "gibbs-sample": sample_app}


def blocks(page, language, *, run_only=True):
    found = re.findall(rf"(<!-- not run: .*? -->\n)?```{language}\n((?s:.*?))```", PAGES[page].read_text())
    return [code for marked, code in found if not (marked and run_only)]


def with_address(code, monitor):
    return re.sub(r"(localhost|127\.0\.0\.1):50051", monitor.address, code)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") and PAGES[page] not in RUN_PAGES])
def test_python_examples_run(page, monitor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(with_address(code, monitor), page, "exec"), names)


@pytest.mark.parametrize("page", RUN_PAGES, ids=lambda page: page.name)
def test_a_tutorial_gives_the_outputs_and_draws_the_figures_that_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert differences(page.read_text(), with_outputs(page)) == [], "if the new outputs are right, run 'make docs'"
    shown = re.findall(r"\]\(\.\./images/(.*)\)", page.read_text())
    assert sorted(figure.name for figure in tmp_path.glob("*.png")) == shown


def page_showing(output):
    return f"```python\nrun()\n```\n\n```text\n{output}```\n"


SHOWN = """Converged: Depth 4,096 is enough. β = 0.996 ± 0.023, energy −2.932 ± 0.053, the same from both.
  Record  85,532 events in 18,764,416 steps (0.00456 per step), from 8,386 shots
  Energy  −3.7 (−5.5 to −3.0), measured
exact -2.949
found -2.985 to -2.879, at β = 1.00
"""


def test_a_run_that_took_another_random_path_bears_a_tutorial_out():
    found = """Converged: Depth 8,192 is enough. β = 1.007 ± 0.025, energy −2.912 ± 0.061, the same from both.
  Record  63,642 events in 13,929,984 steps (0.00457 per step), from 7,294 shots
  Energy  −4.5 ± 1.8, measured
exact -2.949
found -3.000 to -2.879, at β = 0.99
"""
    assert differences(page_showing(SHOWN), page_showing(found)) == []


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("Converged", "Trapped"),
        ("the same", "not the same"),
        ("4,096", "1,024"),
        ("4,096", "16,384"),
        ("0.996", "1.080"),
        ("0.996 ± 0.023", "0.996 ± 0.500"),
        ("0.996 ± 0.023", "0.996"),
        ("−2.932", "2.932"),
        ("−2.932", "−2.750"),
        ("−2.932", "nan"),
        ("85,532", "855,320"),
        ("8,386", "0"),
        ("0.00456", "0.00650"),
        ("−3.7 (−5.5 to −3.0)", "−0.4 (−1.0 to 0.2)"),
        ("-2.949", "-2.948"),
        ("-2.985 to -2.879", "-2.785 to -2.679"),
        ("-2.985 to -2.879", "-2.879 to -2.985"),
        ("β = 1.00", "β = 0.93"),
        ("exact -2.949\n", ""),
        ("1.00\n", "1.00\n  Warning  off_target\n"),
    ],
)
def test_a_wrong_result_does_not_bear_a_tutorial_out(right, wrong):
    assert differences(page_showing(SHOWN), page_showing(SHOWN.replace(right, wrong)))


def test_the_notebook_is_valid_and_is_the_first_tutorial():
    nbformat.validate(read := nbformat.read(NOTEBOOK, as_version=4))
    assert [f"{cell.source}\n" for cell in read.cells if cell.cell_type == "code"] == blocks(
        "docs/tutorials/depth.md", "python"
    )
    assert NOTEBOOK.read_text() == notebook(NOTEBOOK.with_suffix(".md").read_text()), "run 'make docs'"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_shell_examples_run(page, monitor, tmp_path):
    script = with_address("".join(blocks(page, "sh")), monitor)
    variables = {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}", "GIBBS_MONITOR_ADDRESS": monitor.address}
    done = subprocess.run(
        ["bash", "-euc", script], cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES)
def test_every_command_shown_has_flags_that_exist(page):
    for line in "".join(blocks(page, "sh", run_only=False)).replace("\\\n", " ").splitlines():
        if (program := line.partition(" ")[0]) in APPS:
            result = CliRunner().invoke(APPS[program], [*shlex.split(line, comments=True)[1:], "--help"])
            assert result.exit_code == 0, line


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```", "", PAGES[page].read_text())
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_manual_has_every_page_and_command():
    index, commands = ((DOCS / page).read_text() for page in ("index.md", "reference/commands.md"))
    names = [each.callback.__name__.replace("_", "-") for app in APPS.values() for each in app.registered_commands]
    names += [each.name for app in APPS.values() for each in app.registered_groups]
    assert [page for page in PAGES if f"({page.removeprefix('docs/')})" not in index] == ["README.md", "docs/index.md"]
    assert [name for name in names if f"`{name}" not in commands] == []


@pytest.mark.parametrize("page", TABLES, ids=lambda page: page.name)
def test_a_generated_table_is_current(page):
    assert page.read_text() == rendered(page), "run 'make docs'"


def test_every_reason_and_warning_has_a_row_that_says_what_to_do():
    rows = re.findall(r"(?m)^\| `(\w+)` \| .+ \| .+ \| .+ \|$", (DOCS / "reference/verdicts.md").read_text())
    assert sorted(rows) == sorted({*Reason, *WarningCode, "loading"})
