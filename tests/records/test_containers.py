"""Records in other programs' formats, each written by that format's own library."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from scipy.io import savemat

from monitor_service import (
    EventBatch,
    InvalidInputError,
    check_record,
    export_run,
    push_record,
    read_record,
)
from monitor_service.files import sheets
from monitor_service.records import reader
from testbed.processes import run_command
from testbed.streams import CONFIG, NEVER, TWO_STARTS, columns, full_record, offline, same_groups, two_start_shots

# Sheets keep fifteen digits or so.
RECORD = full_record(400)
RECORD = EventBatch(RECORD.omega.round(9), RECORD.label, RECORD.step)
COLUMNS = {"omega": RECORD.omega, "label": RECORD.label, "step": RECORD.step}
FRAME = pd.DataFrame(COLUMNS)
CSV = FRAME.to_csv(index=False)


def hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options if np.ndim(values) else {})


def workbook(path, **rows_by_title):
    book = openpyxl.Workbook()
    for title, rows in rows_by_title.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def within(group, arrays=COLUMNS):
    return {f"{group}/{name}": values for name, values in arrays.items()}


def text(header, row):
    return lambda path: path.write_text(header + "".join(row.format(n + 1, *event) for n, event in enumerate(ROWS)))


ROWS = [list(event) for event in zip(*columns(RECORD), strict=True)]
WRITERS = {
    "parquet": FRAME.to_parquet,
    "parquet, in row groups with an index": lambda path: FRAME.set_axis(FRAME.index**2).to_parquet(
        path, row_group_size=64
    ),
    "parquet, by Polars": pl.DataFrame(COLUMNS).write_parquet,
    "feather": lambda path: FRAME.to_feather(path, chunksize=150),
    "feather, by Polars": pl.DataFrame(COLUMNS).write_ipc,
    "hdf5": lambda path: hdf5(path, COLUMNS | {"beta": 1.0}, compression="gzip"),
    "hdf5, in a group": lambda path: hdf5(path, within("run/1") | {"settings/couplings": np.eye(2)}),
    "hdf5, one table": lambda path: hdf5(path, {"events": FRAME.to_records(index=False), "other": np.ones(9)}),
    "hdf5, by pandas": lambda path: FRAME.assign(note="text").to_hdf(path, key="record"),
    "hdf5, as a table of pandas": lambda path: FRAME.to_hdf(path, key="record", format="table", data_columns=True),
    "mat": lambda path: savemat(path, COLUMNS | {"title": "text", "beta": 1}, appendmat=False),
    "mat, a compressed struct": lambda path: savemat(
        path, {"run": COLUMNS}, False, do_compression=True, oned_as="column"
    ),
    "mat, one matrix": lambda path: savemat(path, {"events": FRAME.to_numpy(), "beta": 1}, appendmat=False),
    "mat 7.3": lambda path: hdf5storage.savemat(path, COLUMNS | {"title": "text"}, False, store_python_metadata=False),
    "mat 7.3, one matrix": lambda path: hdf5storage.savemat(path, {"events": FRAME.to_numpy()}, appendmat=False),
    "xlsx": lambda path: FRAME.to_excel(path, engine="openpyxl"),
    "xlsx, with a title, units and notes": lambda path: workbook(
        path, Notes=[["by", "me"]], Data=[["Run 7"], [], [*COLUMNS, "note"], ["MHz"], [*ROWS[0], 'a "b"\nc'], *ROWS[1:]]
    ),
    "bz2": lambda path: path.write_bytes(bz2.compress(CSV.encode())),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV.encode())),
    "units": text("omega,label,step\nrad/s,,1\n", "{1},{2},{3}\n"),
    "no units": text("omega,label,step\n-,-,-\n", "{1},{2},{3}\n"),
    "units in brackets": text("step omega label\n[-] [1/us] [-]\n", "{3} {1} {2}\n"),
    # As write.table leaves them by default, for a subset of rows, with quote=FALSE and with sep=",".
    "R": text('"omega" "label" "step"\n', '"{0}" {1} {2} {3}\n'),
    "R, some rows": text('"step" "omega" "label"\n', '"{0}0" {3} {1} {2}\n'),
    "R, unquoted": text("omega label step\n", "{0} {1} {2} {3}\n"),
    "R, with commas": text('"omega","label","step"\n', '"{0}",{1},{2},{3}\n'),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_events_as_it_is_and_gzipped(tmp_path, name):
    WRITERS[name](path := tmp_path / ("record.xlsx" if "xlsx" in name else "record"))
    assert columns(read_record(path)) == columns(RECORD)
    if name not in ("bz2", "xz"):
        path.write_bytes(gzip.compress(path.read_bytes()))
        assert columns(read_record(path)) == columns(RECORD)


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if not name.startswith(("R", "units", "no units", "mat 7.3,"))]
)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / ("record.xlsx" if "xlsx" in name else "record"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InvalidInputError, match=r"not a whole|cut short"):
        read_record(path)


@pytest.mark.parametrize(
    ("write", "listed", "choice"),
    [
        (lambda p: hdf5(p, within("a", {"omega": np.ones(3)}) | within("b")), "2 records: 'a', 'b'", "/b"),
        (lambda p: savemat(p, {"x": np.ones(9), "y": FRAME.to_numpy()}, False), "2 arrays: 'x', 'y'", "y"),
        (lambda p: workbook(p, A=[["omega"], [1.5]], B=[list(COLUMNS), *ROWS]), "2 sheets: 'A', 'B'", "B"),
    ],
)
def test_several_candidates_are_listed_with_the_flag_that_picks_one(tmp_path, write, listed, choice):
    write(path := tmp_path / "record")
    with pytest.raises(InvalidInputError, match=f"{listed}; pick one with --select"):
        read_record(path)
    with pytest.raises(InvalidInputError, match="it has no 'other'; its"):
        read_record(path, select="other")
    assert columns(read_record(path, select=choice)) == columns(RECORD)


def bad_tag(path):
    """With this type for a matrix's numbers, SciPy reads outside its table of types."""
    savemat(path, {"x": np.ones((4, 4))}, appendmat=False)
    data = bytearray(path.read_bytes())
    assert data[176] == 9
    data[176] = 8
    path.write_bytes(data)


def external(path):
    path.with_name("other").write_bytes(bytes(80))
    with h5py.File(path, "w") as file:
        file.create_dataset("omega", (10,), "f8", external=[(path.with_name("other"), 0, 80)])


def archive(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("record.csv", CSV)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(pickle.dumps(FRAME)), "a pickle, which is never loaded"),
        (lambda path: path.write_bytes(bytes(range(1, 256)) * 9), "of an unknown kind"),
        (lambda path: path.write_bytes(b"%PDF-1.7 and so on"), "a PDF"),
        (lambda path: path.write_bytes(gzip.compress(b"\n" * 2**21)), "lines are empty or comments"),
        (archive, "zip archive but no .npz"),
        (bad_tag, "not a whole .mat file .a tag is damaged"),
        (external, "kept in other files"),
        (lambda path: hdf5(path, {"omega": RECORD.omega * 1j}), "omega holds complex128"),
        (lambda path: hdf5(path, {"events": np.ones((3, 900))}), "transpose"),
        (lambda path: FRAME.assign(group="x").to_hdf(path, key="record"), "'group' cannot be read: it is text"),
        (
            lambda path: FRAME.assign(omega=FRAME.omega.where(FRAME.index != 6)).to_parquet(path),
            "row 7: omega is empty",
        ),
        (lambda path: workbook(path, A=[["omega"], [0.5], ["#DIV/0!"], [0.1]]), "row 3: omega is '#DIV/0!'"),
        (text("omega,label,step\nn/a,,\n", "{1},{2},{3}\n"), "line 2: omega is 'n/a'"),
        (text("omega,label,step\nHz,3,7\n", "{1},{2},{3}\n"), "line 2: omega is 'Hz'"),
        (text("step,omega\n", "{0},{1},{2}\n"), "3 cells, where the table has 2"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, write, message):
    write(path := tmp_path / "record")
    with pytest.raises(InvalidInputError, match=message):
        read_record(path)


@pytest.mark.parametrize("name", ["mat, a compressed struct", "xlsx"])
def test_a_limit_counts_what_a_file_inflates_to(tmp_path, monkeypatch, name):
    WRITERS[name](path := tmp_path / "record.xlsx")
    for module in (reader, sheets):
        monkeypatch.setattr(module, "MOST_BYTES", path.stat().st_size + 100)
    with pytest.raises(InvalidInputError, match="too large"):
        read_record(path)


@pytest.mark.parametrize("frame", [FRAME, FRAME.convert_dtypes(), pl.DataFrame(COLUMNS)])
def test_a_dataframe_serves_wherever_a_file_does(frame, client):
    expected = offline(CONFIG, RECORD).status
    assert check_record(frame, CONFIG) == push_record(client, frame, "run", CONFIG).status == expected


def test_a_frames_names_and_missing_cells_are_those_of_the_csv(tmp_path):
    frame = pd.DataFrame(
        {"omega": [0.5, None, -1.0], "step": pd.array([2, None, 1], "Int64"), "group": ["p", "q", "r"], "depth": 4}
    )
    frame["label"], frame["start"] = pd.Categorical(["X0", None, "Z0"]), ["hot", "0011", "hot"]
    frame.to_csv(tmp_path / "r.csv")
    frame.to_parquet(tmp_path / "r.parquet")
    expected = read_record(tmp_path / "r.csv")
    assert (expected.size.tolist(), expected.label.tolist(), expected.start[1]) == ([1, 0, 1], [0, 1], "0011")
    assert same_groups(read_record(frame), expected)
    assert same_groups(read_record(tmp_path / "r.parquet"), expected)


def test_an_export_to_parquet_reads_back_bit_for_bit(client, monitor, tmp_path):
    groups, chain = two_start_shots(30), EventBatch(full_record(300).omega, step=np.arange(300), steps_done=999)
    for name, config, record in (
        ("groups", TWO_STARTS, groups),
        ("chain", NEVER, chain),
        ("empty", NEVER, EventBatch()),
    ):
        with client.open_run(name, config) as run:
            run.record_batch(record)
        assert export_run(client, name, tmp_path / f"{name}.parquet") == len(record.omega)
        assert check_record(tmp_path / f"{name}.parquet", config) == run.status
    assert same_groups(read_record(tmp_path / "groups.parquet"), groups)
    assert 0 in groups.size
    assert pd.read_parquet(tmp_path / "chain.parquet").omega.tolist() == chain.omega.tolist()


def test_a_word_that_turns_numbered_labels_into_names_is_noted(tmp_path, caplog):
    (tmp_path / "record").write_text("omega,label\n0.5,n/a\n0.1,7\n0.2,3\n")
    assert read_record(tmp_path / "record").label.tolist() == [0, 1, 2]
    assert caplog.text.count("label starts with 'n/a', so its numbers are taken as names") == 1


def test_the_command_takes_a_choice_and_a_pipe(tmp_path):
    hdf5(path := tmp_path / "record", within("a", {"omega": np.ones(3)}) | within("b"))
    with path.open("rb") as file:
        done = run_command("gibbs-monitor", "check", "-", "--center", 0, "--select", "b", "--json", stdin=file)
    assert (done.returncode, '"events": 400' in done.stdout) == (3, True)
