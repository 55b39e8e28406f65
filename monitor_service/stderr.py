"""Lines for the person who waits. They go to stderr, so that stdout holds only the result."""

import sys

from monitor_service.views.text import printable


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)
