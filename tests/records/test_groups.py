import io

import pytest

from monitor_service import InvalidInputError, read_record
from monitor_service.model.batches import join
from monitor_service.records.reader import RecordFile
from monitor_service.records.writer import write_record
from testbed.streams import CONFIG, ENSEMBLE, columns, shots


def read(tmp_path, text, config=ENSEMBLE):
    (tmp_path / "record.csv").write_text(text)
    return join(list(RecordFile(tmp_path / "record.csv").batches(config)))


@pytest.mark.parametrize(("count", "depth", "rate"), [(50, 8, 0.1), (20, 4, 0), (25_000, 64, 0.1), (2, 80_000, 0.95)])
def test_groups_come_back_as_written(tmp_path, count, depth, rate):
    batch, text = shots(count, depth, rate=rate), io.StringIO()
    write_record(text, [batch[:1], batch[1:]], with_steps_done=False)
    assert columns(read(tmp_path, text.getvalue())) == columns(batch)


def test_without_a_depth_column_the_base_depth_serves(tmp_path):
    batch = read(tmp_path, "omega,step,group\n0.1,5,7\n0.2,9,7\n0.3,64,2\n")
    assert (batch.size.tolist(), batch.depth.tolist()) == ([2, 1], [64, 64])


@pytest.mark.parametrize(
    ("text", "config", "message"),
    [
        ("omega,step,group\n0.1,5,0\n0.2,9,1\n0.3,6,0\n", ENSEMBLE, "line 4: this group came earlier"),
        ("omega,step,group,depth\n0.1,5,0,8\n0.2,6,0,9\n", ENSEMBLE, "line 3: depth changes within a group"),
        ("omega,step,group\n0.1,5,0\n,9,1\n", ENSEMBLE, "line 3: omega is empty"),
        ("omega,step,group\n0.1,5,0\n0.1,65,1\n", ENSEMBLE, "line 3: step of event 0 in group 1 is 65"),
        ("omega,step,group\n0.1,5,0\n", ENSEMBLE.replace(base_depth=None), "--depth"),
        ("omega,group\n0.1,0\n", ENSEMBLE, "no column step"),
        ("omega,step\n0.1,5\n", ENSEMBLE, "no column group"),
        ("omega,step,group\n0.1,5,0\n", CONFIG, "joined shots are no chain"),
    ],
)
def test_a_broken_ensemble_file_is_explained(tmp_path, text, config, message):
    with pytest.raises(InvalidInputError, match=message):
        read(tmp_path, text, config)


def test_a_start_in_a_legacy_code_page_is_refused(tmp_path):
    (tmp_path / "shots.csv").write_bytes("group,start,depth,step,omega\n0,tiède,4,1,0.5\n".encode("cp1252"))
    with pytest.raises(InvalidInputError, match=r"line 2.*not UTF-8"):
        read_record(tmp_path / "shots.csv")
