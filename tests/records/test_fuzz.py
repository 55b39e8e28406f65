"""Seeded mutations of good files. `python -m tests.records.test_fuzz ROUNDS` runs many more."""

import random
import sys
import tempfile
from pathlib import Path
from unittest import mock

from monitor_service import InvalidInputError
from monitor_service.records import delimited
from testbed.streams import CONFIG, ENSEMBLE, columns
from tests.records.test_formats import SAME, read, table

SEEDS = [content if isinstance(content, bytes) else content.encode() for content in SAME.values()]
SEEDS += [table("omega,label,step,group,depth", "{0!r},X{1},{1}1,{3},64").encode(), table(row="{0!r},,").encode()]
SEEDS += [table('"omega" "label" "step"', '"{3}" {0!r} {1} {2}').encode(), table("omega,label,step\nMHz,,1").encode()]
PIECES = [*b'\x00\t\n\r "#%,-.;/_e\x0c\x1c\xff', *"\u2212\u00a0\u2028ω".encode()]
WORDS = [b"nan", b"1e999", b"omega", b"group", b"\n\n", b'""', b"9" * 30, b"{", b"[", b"d", b"\n,,\n", b"# steps_done="]


def mutated(rng):
    data = bytearray(rng.choice(SEEDS))
    for _ in range(rng.choice([1, 1, 2, 5])):
        # Headers and the ends of archives hold most of the logic.
        at = rng.choice([rng.randrange(130), rng.randrange(len(data) + 1), max(len(data) - rng.randrange(130), 0)])
        piece = rng.choice([b"", bytes([rng.choice(PIECES)]), bytes([rng.randrange(256)]), rng.choice(WORDS)])
        data[at : at + rng.choice([0, len(piece), 1, 9, 10_000 * (rng.random() < 0.1)])] = piece
    return bytes(data)


def outcome(folder, data):
    try:
        return columns(read(folder, data, ENSEMBLE if b"group" in data[:40] else CONFIG))
    except InvalidInputError:
        return None


def try_seed(folder, seed):
    """Any file gives events or a clear error, and the quick parser never differs from the careful one."""
    data = mutated(random.Random(seed))
    found = outcome(folder, data)
    with mock.patch.object(delimited._Table, "_read_clean", return_value=None):
        assert outcome(folder, data) == found, data


def test_no_mutation_crashes_a_reader_or_parts_the_two_parsers(tmp_path):
    for seed in range(1500):
        try_seed(tmp_path, seed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(int(sys.argv[1])):
            try:
                try_seed(Path(scratch), seed)
            except Exception as error:
                print(seed, repr(error)[:300])
