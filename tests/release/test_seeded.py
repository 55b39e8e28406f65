"""A seed gives the events that it gave in the release. `tests.release.seeded` has more cases.

A chain's whole record and verdicts are the same. An ensemble follows advice, so only its first batch must be.
"""

import json
from pathlib import Path

import pytest

from tests.release import seeded

CASES = [
    "chain, balance",
    "chain, temperature",
    "two starts, balance",
    "temperature",
    "trap, steady, ledger",
    "one ancilla, chain",
    "one ancilla, temperature",
    "bath, flat pulse",
]


def released_part(ours, theirs):
    """Our document, less the fields that the release's lacks. A number may differ in its rounding."""
    if isinstance(theirs, float):
        return pytest.approx(ours, rel=1e-12, abs=0)
    if isinstance(theirs, dict):
        return {name: released_part(ours[name], value) for name, value in theirs.items()}
    if isinstance(theirs, list):
        return [released_part(*pair) for pair in zip(ours, theirs, strict=True)]
    return ours


def test_seeded_runs_give_the_chains_and_the_first_batches_of_the_release(latest_release):
    theirs = json.loads(latest_release.run(Path(seeded.__file__).read_text(), *CASES))
    ours = json.loads(json.dumps({name: seeded.outcome(name) for name in CASES}))
    assert released_part(ours, theirs) == theirs
