"""What a sweep found, as rows, a table, a file or a figure."""

import csv
import html
import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from monitor_service import InvalidInputError, Status
from monitor_service.model.relaxation import Interval
from monitor_service.report.terminal import printable
from monitor_service.report.words import interval_phrase
from sampler_adapters.extras import needs_extra
from sampler_adapters.sweeps.points import canonical
from sampler_adapters.sweeps.rows import COUNT_COLUMNS, TEXT_COLUMNS, Row, with_ends
from sampler_adapters.tasks.folder import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

FIGURE_FORMATS = (".png", ".svg", ".pdf")
_MOST_SHOWN_ROWS = 60
# A table for people leaves these out.
_DETAILS = ("met_goal", "steps", "overlap", "run_seed")


@dataclass(frozen=True, kw_only=True, repr=False)
class SweepResult:
    """A sweep's rows. Printed, or shown in a notebook, it is a table of the main columns.

    Attributes:
        rows: A dict for each point: its parameters, then its results. What a point lacks is None.
        statuses: Each point's whole `Status`, or None where it failed or was interrupted.
        parameters: The names of the parameters.
        seed: The seed that repeats the sweep.
    """

    rows: list[Row]
    statuses: list[Status | None]
    parameters: tuple[str, ...]
    seed: int

    @property
    def columns(self) -> list[str]:
        """The names in any row, with the parameters first."""
        return list(dict.fromkeys([*self.parameters, *(name for row in self.rows for name in row)]))

    def to_frame(self) -> "DataFrame":
        """The rows as a pandas DataFrame, in which a missing number is NaN. It needs the extra `pandas`."""
        with needs_extra():
            import pandas

        frame = pandas.DataFrame(self.rows, columns=self.columns)
        empty_numbers = [name for name in self._results() if name not in TEXT_COLUMNS and frame[name].isna().all()]
        return frame.astype(dict.fromkeys(empty_numbers, float))

    def to_csv(self, path: str | Path) -> None:
        """Write the rows as CSV, with every digit. What a point lacks is an empty cell."""
        text, columns = io.StringIO(), self.columns
        lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in self.rows)]
        csv.writer(text).writerows(map(_as_text_in_a_spreadsheet, line) for line in lines)
        _write(path, text.getvalue().encode(errors="backslashreplace"))

    def to_parquet(self, path: str | Path) -> None:
        """Write the rows as Parquet. A parameter whose values differ in type is text. It needs the extra `parquet`."""
        with needs_extra():
            import pyarrow
            from pyarrow import parquet

        types = dict.fromkeys(self._results(), "float64") | {"met_goal": "bool"}
        types |= dict.fromkeys(TEXT_COLUMNS, "string") | dict.fromkeys(COUNT_COLUMNS, "int64")
        arrays = {}
        for name in self.columns:
            values = [row.get(name) for row in self.rows]
            try:
                arrays[name] = pyarrow.array(values, types.get(name))
            except (pyarrow.ArrowException, OverflowError):
                arrays[name] = pyarrow.array([None if value is None else str(value) for value in values])
        file = io.BytesIO()
        parquet.write_table(pyarrow.table(arrays), file)
        _write(path, file.getvalue())

    def plot(
        self,
        x: str | None = None,
        y: str = "relaxation_time",
        by: str | Sequence[str] | None = None,
        *,
        ax: "Axes | None" = None,
        output: str | Path | None = None,
    ) -> "Axes":
        """Draw a result against a parameter, with error bars. It needs the extra `plot`.

        A point with no value is a cross in a strip beneath, and one that fell short of its goal is hollow. The legend
        gives their reasons.

        Args:
            x: A parameter. By default it is the first that varies and is not in `by`.
            y: A column of numbers.
            by: The parameters whose values each get a line, in the colours "C0", "C1" and so on. Any other parameter
                is added if two points would otherwise share a place.
            ax: The matplotlib axes to draw on. By default there is a new figure.
            output: A .png, .svg or .pdf file to save the figure in.

        Returns:
            The axes, on which more can be drawn. `ax.figure.savefig` then saves them.
        """
        lines = [by] if isinstance(by, str) else list(by or ())
        varied = [name for name in self.parameters if len({row.get(name) for row in self.rows}) > 1]
        x = next((name for name in varied if name not in lines), self.parameters[0]) if x is None else x
        for argument, name in [("x", x), *(("by", name) for name in lines)]:
            if name not in self.parameters:
                raise InvalidInputError(
                    f"{argument} is {name!r}; it must be a parameter: {', '.join(self.parameters)}", field=argument
                )
        if y not in self._results() or y in TEXT_COLUMNS:
            choices = ", ".join(name for name in self._main_results() if name not in TEXT_COLUMNS)
            raise InvalidInputError(f"y is {y!r}; it must be a column of numbers: {choices}", field="y")
        if output is not None and Path(output).suffix.lower() not in FIGURE_FORMATS:
            raise InvalidInputError(f"output is {str(output)!r}; it must end in .png, .svg or .pdf", field="output")
        if len({tuple(row.get(name) for name in (x, *lines)) for row in self.rows}) < len(self.rows):
            lines += [name for name in varied if name not in (x, *lines)]
        with needs_extra():
            import matplotlib  # noqa: F401  Asked for by itself, so that it is the module that an error names.

            from sampler_adapters.sweeps.figure import as_bytes, draw
        ax = draw(self.rows, x, y, lines, ax)
        if output is not None:
            _write(output, as_bytes(ax, Path(output).suffix.lower().removeprefix(".")))
        return ax

    def __repr__(self) -> str:
        return self._as_text(_MOST_SHOWN_ROWS)

    def __str__(self) -> str:
        return self._as_text(len(self.rows))

    def _repr_html_(self) -> str:
        head, *body = self._table(_MOST_SHOWN_ROWS)
        lines = [("th", head), *(("td", line) for line in body)]
        rows = ["".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line) for tag, line in lines]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        # The classes keep a notebook from typesetting what lies between two dollar signs.
        summary = html.escape(self._summary(_MOST_SHOWN_ROWS))
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{table}</table><p>{summary}</p></div>'

    def _results(self) -> list[str]:
        return self.columns[len(self.parameters) :]

    def _main_results(self) -> list[str]:
        """The results, less the ends of their intervals."""
        results = self._results()
        ends = {end for name in results for end in with_ends(name)[1:]}
        return [name for name in results if name not in ends]

    def _table(self, most: int) -> list[list[str]]:
        rows = self.rows[:most]
        filled = [name for name in self._main_results() if any(row.get(name) not in (None, "") for row in rows)]
        # Words come last, so that a long error does not push the numbers out of sight.
        shown = sorted(
            (name for name in filled if name not in _DETAILS), key=lambda name: name in ("warnings", "error")
        )
        lines = [[*self.parameters, *shown]]
        for row in rows:
            values = [str(canonical(row[name])) if name in row else "" for name in self.parameters]
            lines.append([*values, *(_phrase(row, name) for name in shown)])
        return [list(map(printable, line)) for line in lines]

    def _as_text(self, most: int) -> str:
        table = self._table(most)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]
        return "\n".join([*lines, self._summary(most)])

    def _summary(self, most: int) -> str:
        reasons = Counter(row["reason"] for row in self.rows).most_common()
        counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons)
        left_out = f" The first {most} are shown." if len(self.rows) > most else ""
        return f"{len(self.rows):,} point{'s' * (len(self.rows) != 1)}, with seed {self.seed}: {counts}.{left_out}"


def _phrase(row: Row, name: str) -> str:
    value, low, high = (row.get(column) for column in with_ends(name))
    if value is None or isinstance(value, str):
        return value or ""
    if name in COUNT_COLUMNS:
        return f"{value:,}"
    return interval_phrase(Interval(value, low, high))  # type: ignore[arg-type]


def _as_text_in_a_spreadsheet(cell: Any) -> Any:
    """A leading space keeps a spreadsheet from taking text for a formula, as in an exported record."""
    return f" {cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _write(path: str | Path, content: bytes) -> None:
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device must not be replaced.
            path.write_bytes(content)
        else:
            write_atomically(path.resolve(), content)
    except OSError as error:
        raise InvalidInputError(f"cannot write {path}: {error.strerror}", field="output") from None
