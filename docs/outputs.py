"""Runs a page's Python, and fills in what it shows: a block of text after a block of code is that code's output."""

import contextlib
import io
import json
import re
from itertools import zip_longest
from pathlib import Path
from typing import Any

_CELL = re.compile(r"```python\n(?P<code>(?s:.*?))```\n(?:\n```text\n(?P<output>(?s:.*?))```\n)?")
_LINK = re.compile(r"(!?)\[([^]]*)\]\(([^)]*)\)")


def with_outputs(page: Path) -> str:
    """The page with its outputs as they are now. Figures are saved in the working folder."""
    scope: dict[str, Any] = {}

    def run(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(printed := io.StringIO()):
            exec(compile(cell["code"], page.name, "exec"), scope)
        output = "" if cell["output"] is None else f"\n```text\n{printed.getvalue()}```\n"
        return f"```python\n{cell['code']}```\n{output}"

    return _CELL.sub(run, page.read_text(encoding="utf-8"))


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
