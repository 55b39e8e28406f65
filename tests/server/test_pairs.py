"""The column `pair` on every path: the wire, the stores, files and the spool."""

import numpy as np
import pytest

from monitor_service import ContradictionError, EnsembleRule, GroupBatch, InvalidInputError, export_run, read_record
from monitor_service.client.spool import Spool
from testbed.spins import Spins
from testbed.streams import same_groups, stored

SPINS, RNG = Spins(2, 100), np.random.default_rng(0)
CONFIG = SPINS.config()
RECORD = GroupBatch.join([SPINS.alone()["hot"](300, 4, RNG), SPINS.paired().sample([("hot", 4), ("cold", 4)], 40, RNG)])


def test_a_monitor_keeps_pairs_that_are_cut_between_messages(client, tmp_path):
    with client.open_run("pairs", CONFIG, source="a") as run:
        for first in range(0, len(RECORD), 3):
            run.record_batch(RECORD[first : first + 3])
            status = run.flush()
    assert status.rungs == EnsembleRule(CONFIG).push(RECORD).rungs
    assert same_groups(stored(client, "pairs"), RECORD)
    for name in ("pairs.csv", "pairs.parquet"):
        export_run(client, "pairs", tmp_path / name)
        assert read_record(tmp_path / name).pair.tolist() == RECORD.pair.tolist()
    with (
        pytest.raises(ContradictionError, match="pair"),
        client.open_run("pairs", CONFIG, source="a", from_start=True) as run,
    ):
        run.record_batch(RECORD.replace(pair=RECORD.pair * 2))


def test_a_spool_keeps_pairs_in_a_format_that_older_readers_refuse(tmp_path):
    spool = Spool(tmp_path, "pairs", "")
    assert "format 3" in spool.save(0, RECORD).read_text().partition("\n")[0]
    ((_, _, saved),) = spool.saved(CONFIG)
    assert saved.pair.tolist() == RECORD.pair.tolist()


def test_an_empty_cell_is_no_pair(tmp_path):
    (path := tmp_path / "own.csv").write_text("group,depth,step,omega,pair\n0,2,1,0.5,\n1,2,1,0.5,7\n2,2,,,7\n")
    assert read_record(path).pair.tolist() == [0, 7, 7]


@pytest.mark.parametrize(
    ("pair", "words"), [([1, -1], "pair at index 1 is -1"), ([0], "ragged"), ("a", "real numbers")]
)
def test_a_bad_pair_is_refused(pair, words):
    with pytest.raises(InvalidInputError, match=words):
        GroupBatch(size=[0, 0], depth=1, pair=pair)
