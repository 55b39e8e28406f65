"""The report in a terminal: a run's progress and lines for the person who waits on stderr, and results on stdout."""

import math
import os
import sys
import time
from collections.abc import Iterable

from monitor_service.model.config import RunConfig
from monitor_service.model.goals import goal_named
from monitor_service.model.verdict import Verdict
from monitor_service.report.rows import tables
from monitor_service.report.words import forecast_phrase, gauge, standing

_GROWTH = 1.3
_LONGEST_SILENCE = 10.0
_BAR_CELLS = 10
_NOTEBOOK_WIDTH = 110


def terminal_width() -> int:
    """The width of stderr, or 0 where a line cannot be drawn again."""
    # A notebook is no terminal, but it does draw a line again.
    if "ipykernel" in sys.modules:
        return _NOTEBOOK_WIDTH
    try:
        return 0 if os.environ.get("TERM") == "dumb" else os.get_terminal_size(sys.stderr.fileno()).columns
    except OSError:
        return 0


def status_line(status: Verdict, config: RunConfig, *, bar: bool) -> str:
    point = status.checkpoint
    if not goal_named(config.goal).tests_balance:
        return _goal_line(status, config)
    if point is None:
        return f"{status.events:>9,} events  too few for a checkpoint"
    parts = [f"{point.events:>9,} events"]
    if point.groups is not None:
        parts = [f"{status.shots:>9,} shots  depth {point.step:>7,}"]
    reading = gauge(point, config)
    parts.append(reading.phrase)
    if bar and reading.value:
        # A region shrinks as 1/√N, so this is about the share of the record that is in hand.
        filled = math.floor(_BAR_CELLS * min(reading.limit / reading.value, 1) ** 2)
        parts.append("█" * filled + "░" * (_BAR_CELLS - filled))
    if status.forecast is not None:
        parts.append(forecast_phrase(status.forecast))
    return "  ".join(parts)


def _goal_line(status: Verdict, config: RunConfig) -> str:
    size = f"{status.events:>9,} events"
    if status.rungs:
        size = f"{status.shots:>9,} shots  depth {status.rungs[-1].depth:>7,}"
    forecast = "" if status.forecast is None else forecast_phrase(status.forecast)
    return "  ".join(filter(None, [size, standing(status, config), forecast]))


class Progress:
    """Call it with each status. On a terminal it keeps one line up to date.

    In a log it prints a line when the record has grown by 30%, or else after ten seconds.

    Args:
        config: The run's configuration.
        warnings: Whether to print each new warning. A `Run` logs them by itself.
    """

    def __init__(self, config: RunConfig, *, warnings: bool = True) -> None:
        self._config = config
        self._shows_warnings = warnings
        self._events = 0
        self._depth = config.base_depth
        self._printed_at = time.monotonic()
        self._drawn: Verdict | None = None
        self._warned: set[str] = set()

    def __call__(self, status: Verdict) -> None:
        if width := terminal_width():
            self._draw(status, width)
        else:
            self._log(status)
        for warning in status.warnings:
            if self._shows_warnings and warning.code not in self._warned:
                self._warned.add(warning.code)
                say(f"warning: {warning.code}: {warning.message}")

    def _draw(self, status: Verdict, width: int) -> None:
        """The line fills the terminal's width, where the cursor waits to wrap.

        So whatever else is printed, by anyone, starts on a line of its own, and there is nothing to close.
        """
        if status != self._drawn:
            self._drawn, line = status, status_line(status, self._config, bar=True)
            if len(line) > width:
                # Half a forecast would read as another number.
                line = line[: width + 2].rpartition("  ")[0]
            print(f"\r{line:<{width}}", end="\n" * status.should_stop, file=sys.stderr, flush=True)

    def _log(self, status: Verdict) -> None:
        is_judged = status.checkpoint is not None or not goal_named(self._config.goal).tests_balance
        grown = is_judged and status.events >= _GROWTH * self._events
        deeper = status.advised_depth != self._depth
        if grown or deeper or status.should_stop or time.monotonic() - self._printed_at >= _LONGEST_SILENCE:
            self._events, self._depth, self._printed_at = status.events, status.advised_depth, time.monotonic()
            print(status_line(status, self._config, bar=False), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    r"""The text with control characters written out, so that it can neither move the cursor nor start a line.

    >>> print(printable("β\x1b[2J\n"))
    β\x1b[2J\n
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def print_rows(rows: Iterable[tuple[str, ...]]) -> None:
    """Columns of plain text. Nothing in a cell is taken for markup."""
    rows = [tuple(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_report(rows: Iterable[tuple[str, str]], status: Verdict, config: RunConfig) -> None:
    """Print the rows, and then the tables that the status has."""
    print_rows(rows)
    for table in tables(status, config):
        print()
        print_rows(table)
