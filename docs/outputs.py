"""Runs a page's Python, and fills in what it shows: a block of text after a block of code is that code's output.

Another processor rounds differently, and a seeded run may then take another random path. So outputs are compared as
two independent runs: the words must be the same, and each number as near as chance allows.
"""

import contextlib
import io
import json
import re
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

_CELL = re.compile(r"```python\n(?P<code>(?s:.*?))```\n(?:\n```text\n(?P<output>(?s:.*?))```\n)?")
_LINK = re.compile(r"(!?)\[([^]]*)\]\(([^)]*)\)")

_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?"
_QUANTITY = re.compile(
    rf"(?P<value>{_NUMBER}) ± (?P<margin>{_NUMBER})"
    rf"|(?:{_NUMBER} \()?(?P<low>{_NUMBER}) to (?P<high>{_NUMBER})\)?"
    rf"|(?P<alone>{_NUMBER})"
)
# Two 95% intervals, each this much wider, miss each other when their centres are 4.2 standard errors apart.
_WIDENING = 1.5
# Depths double, so a run on the edge stops one depth sooner or later. What it spends varies far more: the noisy
# tutorial takes 7,680 shots on one path and 34,560 on another. Margins go as one over the root of that.
_DEPTH_FACTOR, _COST_FACTOR, _MARGIN_FACTOR = 2, 8, 4
# For an estimate that is printed with no interval.
_ESTIMATE_FACTOR = 1.06
# Events per step depend on how the shots were shared among starts and depths.
_PER_STEP_FACTOR = 1.3


def with_outputs(page: Path) -> str:
    """The page with its outputs as they are now. Figures are saved in the working folder."""
    scope: dict[str, Any] = {}

    def run(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(printed := io.StringIO()):
            exec(compile(cell["code"], page.name, "exec"), scope)
        output = "" if cell["output"] is None else f"\n```text\n{printed.getvalue()}```\n"
        return f"```python\n{cell['code']}```\n{output}"

    return _CELL.sub(run, page.read_text(encoding="utf-8"))


def differences(shown: str, found: str) -> list[tuple[str, str]]:
    """The pairs of output lines in which a fresh copy of a page does not bear out what the page shows."""
    lines = ("".join(cell["output"] or "" for cell in _CELL.finditer(page)).splitlines() for page in (shown, found))
    return [pair for pair in zip_longest(*lines, fillvalue="") if not _lines_agree(*pair)]


class _Quantity(NamedTuple):
    """A number in a line, with the words before it. `margin` is half the width of its interval, if it has one."""

    words: str
    value: float
    margin: float | None
    is_whole: bool


def _lines_agree(shown: str, found: str) -> bool:
    (first, first_end), (second, second_end) = _quantities(shown), _quantities(found)
    return first_end == second_end and len(first) == len(second) and all(map(_quantities_agree, first, second))


def _quantities(line: str) -> tuple[list[_Quantity], str]:
    """The numbers in a line, and the words after the last of them."""
    line, quantities, end = line.replace("−", "-"), [], 0
    for match in _QUANTITY.finditer(line):
        parts = {name: float(text.replace(",", "")) for name, text in match.groupdict().items() if text}
        if "low" in parts:
            value, margin = (parts["low"] + parts["high"]) / 2, (parts["high"] - parts["low"]) / 2
        else:
            value, margin = parts.get("value", parts.get("alone")), parts.get("margin")
        quantities.append(_Quantity(line[end : match.start()], value, margin, "." not in match[0]))
        end = match.end()
    return quantities, line[end:]


def _quantities_agree(shown: _Quantity, found: _Quantity) -> bool:
    if shown.words != found.words or (shown.margin is None) != (found.margin is None):
        return False
    if shown.margin is not None:
        overlap = abs(shown.value - found.value) <= _WIDENING * (shown.margin + found.margin)
        return overlap and _within_factor(shown.margin, found.margin, _MARGIN_FACTOR)
    if "exact" in shown.words:
        return shown.value == found.value
    if shown.words.endswith("steps ("):
        return _within_factor(shown.value, found.value, _PER_STEP_FACTOR)
    if not shown.is_whole:
        return _within_factor(shown.value, found.value, _ESTIMATE_FACTOR)
    is_depth = re.search("depth|deeper", shown.words, re.IGNORECASE)
    return _within_factor(shown.value, found.value, _DEPTH_FACTOR if is_depth else _COST_FACTOR)


def _within_factor(shown: float, found: float, factor: float) -> bool:
    least, most = sorted((shown / factor, shown * factor))
    return least <= found <= most


def notebook(text: str) -> str:
    """The same page for Jupyter. Its figures appear when it is run, so their pictures are left out."""
    cells: list[dict[str, Any]] = []
    pieces = _CELL.split(text)
    for number, (prose, code, output) in enumerate(zip_longest(pieces[::3], pieces[1::3], pieces[2::3])):
        if prose := _LINK.sub(lambda link: "" if link[1] else link[0], prose).strip():
            cells.append({"cell_type": "markdown", "id": f"text-{number}", "metadata": {}, "source": prose})
        if code is not None:
            outputs = [{"output_type": "stream", "name": "stdout", "text": output}] if output else []
            cell = {"cell_type": "code", "id": f"code-{number}", "metadata": {}, "execution_count": None}
            cells.append(cell | {"source": code.rstrip(), "outputs": outputs})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    document = {"nbformat": 4, "nbformat_minor": 5, "metadata": {"kernelspec": kernel}, "cells": cells}
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"
