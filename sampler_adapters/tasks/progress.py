"""The progress of many tasks, on stderr."""

import math
import sys
import time
from datetime import timedelta

from monitor_service.report.terminal import printable, say, terminal_width

_BAR_CELLS = 20
_LONGEST_SILENCE = 30.0
_REDRAW_SECONDS = 0.1


class TaskProgress:
    """One line that is kept up to date in a terminal or a notebook. A log gets a line for each finished task."""

    def __init__(self) -> None:
        self._started, self._shown_at = time.monotonic(), -math.inf

    def show(self, share: float, counts: str, finished: str | None = None) -> None:
        """Show the share of the work that is done, words such as "3/8 tasks", and the task that has just finished."""
        now = time.monotonic()
        elapsed, silence = timedelta(seconds=round(now - self._started)), now - self._shown_at
        if width := terminal_width():
            if silence < _REDRAW_SECONDS and share < 1:
                return
            filled = math.floor(_BAR_CELLS * share)
            line = printable(f"{'█' * filled}{'░' * (_BAR_CELLS - filled)} {share:4.0%}  {counts}  {elapsed}")
            # The line fills the width, so that whatever is printed next starts on a line of its own.
            print(f"\r{line[:width]:<{width}}", end="\n" * (share >= 1), file=sys.stderr, flush=True)
        elif finished or silence >= _LONGEST_SILENCE:
            say(f"{elapsed} {share:4.0%}  {counts}  {finished or ''}".rstrip())
        else:
            return
        self._shown_at = now
