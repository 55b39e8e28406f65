"""No row is dropped, and no header becomes data, without a word."""

import numpy as np
import pytest

from monitor_service import GroupBatch, InvalidInputError, read_record
from monitor_service.records.writer import write_record
from sampler_adapters.physics import read_system
from testbed.streams import shots

OMEGA = [-1.3019, -1.8244, -0.7484, 0.636]


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "record").write_text(text)
        return read_record(tmp_path / "record", **options)

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "0\n" + "".join(f"{omega}\n" for omega in OMEGA),
        ",0\n" + "".join(f"{at},{omega}\n" for at, omega in enumerate(OMEGA)),
        "0,1\n" + "".join(f"{omega},{at % 2}\n" for at, omega in enumerate(OMEGA)),
        "0\t1\n" + "".join(f"{omega}\t{at % 2}\n" for at, omega in enumerate(OMEGA)),
    ],
)
def test_the_header_of_unnamed_pandas_columns_is_no_event(read, text):
    with pytest.raises(InvalidInputError, match=r"line 1.*pandas.*--skip-rows 1"):
        read(text)


def test_a_first_event_of_zero_is_read_where_it_is_written_like_the_rest_or_is_vouched_for(read, caplog):
    assert read("0\n1.5\n0\n-1.5\n").omega.tolist() == [0, 1.5, 0, -1.5]
    assert read("0.0\n1.5\n").omega.tolist() == [0, 1.5]
    assert not caplog.text
    assert read("0\n1.5\n", columns="omega").omega.tolist() == [0, 1.5]
    assert "line 1" in caplog.text


@pytest.mark.parametrize("mark", ["#", "%", "//", '"#'])
@pytest.mark.parametrize("header", ["label,omega\n", ""])
def test_a_label_may_start_with_a_comment_mark(read, mark, header):
    marked = f"{mark}1" + '"' * mark.startswith('"')
    rows = "".join(f"{label},{omega}\n" for label, omega in zip([marked, "q0", marked, "q3"], OMEGA, strict=True))
    record = read(header + rows + "# the end, 3\n", columns=None if header else "label,omega")
    assert (record.omega.tolist(), record.label.tolist()) == (OMEGA, [0, 1, 0, 2])


@pytest.mark.parametrize("text", ["omega,label\n1.5,0\n#2.5,1\n3.5,0\n", "label,omega\n0,1.5\n#1,2.5\n0,3.5\n"])
def test_a_row_that_is_commented_out_is_named(read, caplog, text):
    assert read(text).omega.tolist() == [1.5, 3.5]
    assert "line 3" in caplog.text


def octave(name, rows):
    heading = f"# name: {name}\n# type: matrix\n# rows: {len(rows)}\n# columns: {len(rows[0])}\n"
    return heading + "".join(f" {' '.join(map(str, row))}\n" for row in rows) + "\n\n"


@pytest.mark.parametrize("upright", [True, False])
def test_octaves_variables_are_columns(read, upright):
    omega, label = ([[value] for value in column] if upright else [column] for column in (OMEGA, [3, 0, 1, 3]))
    beta = "# name: beta\n# type: scalar\n1\n\n\n"
    record = read("# Created by Octave\n" + beta + octave("omega", omega) + octave("label", label))
    assert (record.omega.tolist(), record.label.tolist()) == (OMEGA, [3, 0, 1, 3])


def test_a_second_table_under_a_comment_is_refused_and_more_of_the_first_is_not(read):
    with pytest.raises(InvalidInputError, match=r"line 4.*another table"):
        read("# omega\n1.5\n2.5\n# label\n3\n0\n")
    assert len(read("# omega\n1.5\n2.5\n# omega\n3.5\n")) == 3


def test_a_last_line_that_may_be_cut_is_named(read, caplog):
    read("label,omega\n3,-1.3019e+00\n1,5.6250e-01\n")
    assert not caplog.text
    read("label,omega\n3,-1.3019e+00\n1,5.6250")
    assert "line 3" in caplog.text


@pytest.mark.parametrize("key", ["none", "sum", "size", "first", "last"])
def test_groups_that_are_sorted_are_warned_of(tmp_path, caplog, key):
    batch = shots(600, 16, rate=0.3)
    groups = [batch[at : at + 1] for at in range(len(batch))]
    keys = {
        "none": lambda _: 0,
        "sum": lambda group: group.omega.sum(),
        "size": lambda group: len(group.omega),
        "first": lambda group: group.step.tolist(),
        "last": lambda group: group.omega[::-1].tolist(),
    }
    with (tmp_path / "groups.csv").open("w") as file:
        write_record(file, [GroupBatch.join(sorted(groups, key=keys[key])), shots(600, 64)], with_steps_done=False)
    read_record(tmp_path / "groups.csv")
    assert ("look sorted" in caplog.text) == (key != "none")


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#NAME?", "#NV", "#####"])
@pytest.mark.parametrize("rows", ["-1.0,IZ\n{},IX\n", "1,0\n{},1\n", "-1.0,IZ\n0.5,IX,{},XX\n"])
def test_a_spreadsheets_broken_cell_in_a_hamiltonian_is_named(tmp_path, rows, cell):
    (tmp_path / "h.csv").write_text(rows.format(cell))
    with pytest.raises(InvalidInputError, match=r"line 2 .*broken cell"):
        read_system(tmp_path / "h.csv")


def test_a_comment_in_a_hamiltonian_may_say_anything(tmp_path):
    (tmp_path / "h.txt").write_text("#### Terms\n-1 Z  # was #N/A\n#0.5 X\n")
    assert np.array_equal(read_system(tmp_path / "h.txt").hamiltonian, [[-1, 0], [0, 1]])
