"""The examples in the README and the manual, run as written against a real monitor.

An example that cannot run here, or takes long, has `<!-- not run: why -->` above it. Its flags are still checked.
"""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from docs.generate import rendered
from monitor_service import Reason, WarningCode
from monitor_service.cli.app import app as monitor_app
from sampler_adapters.cli.app import app as sample_app
from testbed.processes import SCRIPTS
from testbed.streams import gaussian

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
APPS = {"gibbs-monitor": monitor_app, "gibbs-sample": sample_app}


def blocks(page, language, *, run_only=True):
    found = re.findall(rf"(<!-- not run: .*? -->\n)?```{language}\n((?s:.*?))```", PAGES[page].read_text())
    return [code for marked, code in found if not (marked and run_only)]


def with_address(code, monitor):
    return re.sub(r"(localhost|127\.0\.0\.1):50051", monitor.address, code)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, monitor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"my_sampler": lambda: ((omega, 0) for omega in gaussian(100_000))}
    for code in blocks(page, "python"):
        exec(compile(with_address(code, monitor), page, "exec"), names)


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


def test_the_reference_has_every_page_and_command():
    readme, commands = (PAGES[page].read_text() for page in ("README.md", "commands.md"))
    names = [each.callback.__name__.replace("_", "-") for app in APPS.values() for each in app.registered_commands]
    assert [page for page in PAGES if page != "README.md" and f"(docs/{page})" not in readme] == []
    assert [name for name in names if f"`{name}" not in commands] == []


def test_the_table_of_settings_is_current():
    assert PAGES["configuration.md"].read_text() == rendered(), "run 'python -m docs.generate'"


def test_every_reason_and_warning_is_explained():
    text = "".join(path.read_text() for path in PAGES.values())
    assert [code for code in (*Reason, *WarningCode) if f"`{code}`" not in text] == []
