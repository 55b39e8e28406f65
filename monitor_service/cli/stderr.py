"""Lines for the person who waits. They go to stderr, so that stdout holds only the result."""

import sys


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
