"""Whatever a container holds beside plain columns is used, or is named in a note or a refusal."""

import gzip
import zipfile
from functools import partial

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow.parquet
import pytest
from openpyxl.worksheet.table import Table
from scipy import sparse
from scipy.io import savemat

from monitor_service import (
    EventBatch,
    GroupBatch,
    InvalidInputError,
    export_run,
    push_record,
    read_record,
    write_config,
)
from sampler_adapters.physics import read_system
from testbed.streams import CONFIG

OMEGA = [0.5, -1.25, 0.75, -0.25]
SHOTS = pd.DataFrame({"shot": [7, 7, 8, 9], "step": [1, 2, 1, 3], "depth": 4, "omega": OMEGA})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "record"


def saved(write):
    def save(frame, path):
        write(frame, path)
        return path

    return save


def to_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        file.update({name: frame[name].to_numpy() for name in frame})


INDEXED = {
    "frame": lambda frame, _: frame,
    "csv": saved(lambda frame, path: frame.to_csv(path)),
    "parquet": saved(lambda frame, path: frame.to_parquet(path)),
    "feather": saved(lambda frame, path: frame.to_feather(path)),
    "pandas hdf5": saved(lambda frame, path: frame.to_hdf(path, key="r")),
    "pandas table": saved(lambda frame, path: frame.to_hdf(path, key="r", format="table", data_columns=True)),
}
CONTAINERS = INDEXED | {
    "polars": lambda frame, _: pl.from_pandas(frame),
    "lazy": lambda frame, _: pl.from_pandas(frame).lazy(),
    "json": saved(lambda frame, path: frame.to_json(path, orient="records", lines=True)),
    "hdf5": saved(to_hdf5),
    "mat": saved(lambda frame, path: savemat(path, {name: frame[name].to_numpy() for name in frame}, False)),
}


@pytest.mark.parametrize("container", INDEXED)
def test_a_named_index_is_a_column(path, container):
    for index in (["shot", "step"], "shot"):
        record = read_record(INDEXED[container](SHOTS.set_index(index), path))
        assert (record.size.tolist(), record.step.tolist()) == ([2, 1, 1], [1, 2, 1, 3])
    chain = pd.DataFrame({"omega": OMEGA}, pd.RangeIndex(10, 50, 10, name="step"))
    assert read_record(INDEXED[container](chain, path)).step.tolist() == [10, 20, 30, 40]


def test_an_index_that_no_longer_fits_its_rows_is_refused(path):
    table = pyarrow.table(pd.DataFrame({"omega": OMEGA}, pd.RangeIndex(4, name="step")))
    for changed in (table.slice(1), pyarrow.concat_tables([table, table])):
        pyarrow.parquet.write_table(changed, path)
        with pytest.raises(InvalidInputError, match="no longer match the index 'step'"):
            read_record(path)


def test_a_series_is_read_with_its_index_and_an_index_may_repeat_a_column():
    assert read_record(SHOTS.set_index(["shot", "step", "depth"]).omega).size.tolist() == [2, 1, 1]
    assert read_record(SHOTS.set_index("shot", drop=False)).size.tolist() == [2, 1, 1]


@pytest.mark.parametrize("index", ["step", "steps", "shot"])
def test_a_column_is_used_in_place_of_an_index_of_the_same_meaning(caplog, index):
    record = read_record(SHOTS.rename_axis(index))
    assert (record.step.tolist(), record.size.tolist()) == ([1, 2, 1, 3], [2, 1, 1])
    assert f"ignoring the index ['{index}']" in caplog.text


@pytest.mark.parametrize("data_columns", [None, ["step"]])
def test_a_table_of_pandas_in_blocks_is_refused_with_its_cause(path, data_columns):
    SHOTS.to_hdf(path, key="r", format="table", data_columns=data_columns)
    with pytest.raises(InvalidInputError, match="into blocks; save it with data_columns=True"):
        read_record(path)


@pytest.mark.parametrize("container", ["frame", "csv", "parquet", "pandas hdf5"])
def test_an_index_with_no_names_is_noted(path, caplog, container):
    part = SHOTS[["omega"]]
    read_record(INDEXED[container](part, path))
    assert not caplog.text
    assert len(read_record(INDEXED[container](pd.concat([part, part], keys=[0, 1]), path))) == 8
    assert "ignoring the columns" in caplog.text


@pytest.mark.parametrize("container", CONTAINERS)
def test_large_group_ids_stay_apart_and_rounded_ones_are_refused(path, container):
    large = SHOTS.assign(shot=SHOTS.shot + 1_790_000_000_000_000_000)
    assert read_record(CONTAINERS[container](large, path)).size.tolist() == [2, 1, 1]
    with pytest.raises(InvalidInputError, match="too large to tell ids apart"):
        read_record(CONTAINERS[container](large.astype({"shot": float}), path))


def test_a_lazy_frame_is_pushed(client):
    assert push_record(client, pl.LazyFrame({"omega": OMEGA}), "lazy", CONFIG).status.events == 4


@pytest.mark.parametrize("write", ["write_ipc", "write_parquet"])
@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["Z", "X"])])
def test_the_categories_of_polars_are_names(path, write, kind):
    getattr(pl.DataFrame({"omega": OMEGA, "label": pl.Series(list("XZXX"), dtype=kind)}), write)(path)
    assert read_record(path).label.tolist() == [0, 1, 0, 0]


def with_attributes(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("omega", data=values).attrs.update(attributes)
    return path


def test_packed_values_are_unpacked_and_other_attributes_are_named(path, caplog):
    with_attributes(path, np.int16([2, -5]), scale_factor=0.25, add_offset=1.0, valid_range=[-5, 2], gain=3)
    assert read_record(path).omega.tolist() == [1.5, -0.25]
    assert "ignoring the attributes ['gain'] of '/omega'" in caplog.text
    assert read_record(with_attributes(path, np.int8([-1]), _Unsigned="true")).omega.tolist() == [255]
    with_attributes(path, np.int16([[2, 0], [0, -2]]), scale_factor=0.25)
    assert np.array_equal(read_system(path).hamiltonian, [[0.5, 0], [0, -0.5]])


@pytest.mark.parametrize(
    "mark", [{"_FillValue": -99.9}, {"missing_value": [7, -99.9]}, {"valid_range": [-9, 9]}, {"valid_min": -9}]
)
def test_a_value_that_is_marked_as_missing_is_no_number(path, mark):
    for values in ([0.5, -99.9, 1, 2], [[0.5, -99.9, 1, 2]]):
        with pytest.raises(InvalidInputError, match="row 2: omega is empty, or marked as missing"):
            read_record(with_attributes(path, np.float32(values), **mark))
    with pytest.raises(InvalidInputError, match="marked as missing"):
        read_system(with_attributes(path, np.diag([1, -99.9]), **mark))


@pytest.mark.parametrize("attribute", ["missing_value", "_FillValue", "valid_range", "scale_factor"])
def test_a_word_in_place_of_a_number_is_noted_and_a_number_as_text_is_refused(path, caplog, attribute):
    for word in ("none", np.bytes_("none")):
        caplog.clear()
        assert read_record(with_attributes(path, OMEGA, **{attribute: word})).omega.tolist() == OMEGA
        assert f"ignoring the attributes ['{attribute}']" in caplog.text
    with pytest.raises(InvalidInputError, match="cannot be applied"):
        read_record(with_attributes(path, OMEGA, **{attribute: "-1.25"}))


def test_the_mask_of_an_array_is_kept():
    masked = np.ma.masked_equal([0.5, -99.0], -99)
    with pytest.raises(InvalidInputError, match="omega has masked values"):
        EventBatch(masked)
    groups = GroupBatch(omega=[0.5, 1.5], step=[1, 1], size=[1, 1], depth=4, energy=masked)
    assert np.array_equal(groups.energy, [0.5, np.nan], equal_nan=True)


def test_a_hamiltonian_with_two_names_is_one_matrix(path):
    with h5py.File(path, "w") as file:
        file.update(H=np.diag([1, -1]), latest=h5py.SoftLink("/H"), old=h5py.SoftLink("/gone"))
    assert np.array_equal(read_system(path).hamiltonian, np.diag([1, -1]))


def test_storage_that_was_never_written_is_noted(path, caplog):
    with h5py.File(path, "w") as file:
        file.create_dataset("omega", (8,), "f8", chunks=(4,))[:4] = OMEGA
    read_record(path)
    assert "never written" in caplog.text


def test_links_within_a_file_are_followed(path):
    with h5py.File(path, "w") as file:
        file.update({"a/omega": OMEGA, "a/t": [1, 2, 3, 5], "a/n": [0, 1, 1, 0]})
        file["run/omega"], file["run/step"] = file["a/omega"], h5py.SoftLink("/a/t")
        file["run/label"], file["run/up"], file["latest"] = file["a/n"], file["/"], h5py.SoftLink("run")
    record = read_record(path)
    assert (record.step.tolist(), record.label.tolist()) == ([1, 2, 3, 5], [0, 1, 1, 0])


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (h5py.SoftLink("/gone"), "leads nowhere"),
        (h5py.SoftLink("/other"), "leads nowhere"),
        (h5py.ExternalLink("more.h5", "/x"), "a link to the file 'more.h5'"),
    ],
)
def test_a_link_that_cannot_be_followed_is_named(path, caplog, link, words):
    with h5py.File(path, "w") as file:
        file["omega"], file["other"] = OMEGA, link
    assert read_record(path).omega.tolist() == OMEGA
    assert words in caplog.text
    with h5py.File(path, "a") as file:
        file["shot"] = link
    with pytest.raises(InvalidInputError, match=f"'shot' cannot be read.*{words}"):
        read_record(path)


@pytest.mark.parametrize("size", [512, 4096])
def test_a_user_block_is_passed_and_julias_matrices_are_turned(path, size):
    with h5py.File(path, "w", userblock_size=size) as file:
        file["events"] = [OMEGA, [1, 0, 1, 0]]
    with path.open("r+b") as file:
        file.write(b"HDF5-based Julia Data Format, version 0.1.1\x00")
    assert read_record(path).omega.tolist() == OMEGA
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert read_record(path).label.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_a_compression_that_h5py_lacks_is_named(path, layout):
    frame = pd.DataFrame({"omega": np.zeros(5000)})
    frame.to_hdf(path, key="r", complib="blosc", complevel=5, format=layout, data_columns=True)
    with pytest.raises(InvalidInputError, match=r"compressed with blosc.*complib='zlib'"):
        read_record(path)


def test_matlabs_format_4_is_read(path):
    savemat(path, {"omega": OMEGA, "step": [1, 2, 3, 5]}, False, format="4")
    assert read_record(path).step.tolist() == [1, 2, 3, 5]


def test_matlabs_tables_and_empty_arrays_hold_no_events(path):
    hdf5storage.savemat(path, {"omega": np.empty((0, 0))}, False, store_python_metadata=False)
    assert len(read_record(path)) == 0
    with_attributes(path, np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]), MATLAB_class=b"table", MATLAB_object_decode=3)
    with pytest.raises(InvalidInputError, match=r"'omega' \(a MATLAB table; .*writetable"):
        read_record(path)


@pytest.mark.parametrize("name", ["group", "step"])
@pytest.mark.parametrize("save", [savemat, partial(hdf5storage.savemat, store_python_metadata=False)], ids=["5", "7.3"])
def test_matlabs_text_is_noted_unless_it_could_be_a_column(path, caplog, save, name):
    save(path, {"omega": np.array(OMEGA), name: "theory"}, False)
    assert read_record(path).omega.tolist() == OMEGA
    assert f"ignoring '{name}' (text)" in caplog.text
    for column in ("aabc", np.array(["a1", "a1", "b2", "c3"], object)):
        path.unlink()
        save(path, {"omega": np.array(OMEGA), name: column}, False)
        with pytest.raises(InvalidInputError, match=f"'{name}' cannot be read"):
            read_record(path)


def test_a_setting_beside_a_cell_array_is_no_record(path):
    savemat(path, {"events": np.array([0.5, "x"], object), "beta": 1}, False)
    with pytest.raises(InvalidInputError, match="'events' cannot be read: it is a MATLAB cell"):
        read_record(path)


def test_a_sparse_matrix_of_matlab_is_read_and_hinders_no_record(path, caplog):
    matrix = sparse.csc_array([[1, 2j], [-2j, 0]])
    hdf5storage.savemat(path, {"omega": np.array(OMEGA)}, False, store_python_metadata=False)
    with h5py.File(path, "a") as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=b"double", MATLAB_sparse=2)
        group.update(data=matrix.data.view([("real", "f8"), ("imag", "f8")]), ir=matrix.indices, jc=matrix.indptr)
    assert read_record(path).omega.tolist() == OMEGA
    assert "'H'" in caplog.text
    assert np.array_equal(read_system(path).hamiltonian, matrix.toarray())


def test_what_lies_beside_a_record_is_named(path, caplog):
    savemat(path, {"omega": OMEGA, "depth": [4] * 4, "names": np.array(["a", "b"], object), "old": {"x": 1}}, False)
    read_record(path)
    path.write_text('{"omega": 0.5}\n{"omega": 1.5, "discard": true}\n')
    read_record(path)
    frame = SHOTS.copy()
    frame.attrs["unit"] = "MHz"
    read_record(frame)
    read_record(SHOTS[["omega", "depth"]], columns="omega,weight")
    for name in ("'weight'", "'names' (a MATLAB cell", "'old/x'", "'depth'", "'discard'", "'unit'"):
        assert name in caplog.text


def sheet(path, rows, table=None, value=None):
    """`value` is saved as the result of every formula."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if table:
        book.active.add_table(Table(displayName="Events", ref=table, totalsRowCount=1))
    book.save(path)
    if value is not None:
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in members.items():
                archive.writestr(name, data.replace(b"<v />", b"<v></v>").replace(b"<v></v>", b"<v>%g</v>" % value))
    return path


@pytest.mark.parametrize("value", [None, 0])
def test_a_formula_that_was_never_calculated_is_refused_where_it_is_used(path, value):
    for header in (["x", "omega"], ["omega", "label"]):
        with pytest.raises(InvalidInputError, match=f"row 2: {header[1]} is a formula that was never calculated"):
            read_record(sheet(path, [header, [0.5, "=2*A2"], [1.5, "=2*A3"]], value=value))
    assert read_record(sheet(path, [["omega", "x"], [0.5, "=2*A2"]], value=value)).omega.tolist() == [0.5]
    assert read_record(sheet(path, [["x", "omega"], [0.5, "=2*A2"]], value=1)).omega.tolist() == [1]


@pytest.mark.parametrize(("total", "table"), [(-0.25, "A1:B6"), ("=SUM(B2:B5)", None)])
def test_a_totals_row_is_no_event(path, caplog, total, table):
    rows = [["label", "omega"], *(["X", omega] for omega in OMEGA), ["Total", total]]
    assert read_record(sheet(path, rows, table, value=-0.25)).omega.tolist() == OMEGA
    assert "totals in row 6" in caplog.text


@pytest.mark.parametrize("units", [["-"], ["-", None], ["\N{EN DASH}", "\N{EM DASH}"], ["---", "--"]])
def test_a_row_of_dashes_is_one_of_units(path, units):
    rows = [["omega", "label"], units, *([omega, 0] for omega in OMEGA)]
    assert read_record(sheet(path, [row[: len(units)] for row in rows])).omega.tolist() == OMEGA


@pytest.mark.parametrize("name", ["x.xlsx", "x.H5", "x.csv.gz", "x.npz"])
def test_no_file_is_written_under_the_name_of_another_format(client, tmp_path, name):
    push_record(client, SHOTS[["omega"]], "run", CONFIG)
    with pytest.raises(InvalidInputError, match=r"end the name in \.csv or \.parquet"):
        export_run(client, "run", tmp_path / name)
    with pytest.raises(InvalidInputError, match=r"end the name in \.json"):
        write_config(CONFIG, tmp_path / name)
    assert not (tmp_path / name).exists()
    assert export_run(client, "run", tmp_path / "x.dat") == 4


@pytest.mark.parametrize("kind", ["text", "xlsx"])
def test_a_title_above_the_header_is_named(path, caplog, kind):
    rows = [["Run 7"], [], ["scale", 0.001], ["omega", "step"], *zip(OMEGA, range(1, 5), strict=True)]
    if kind == "text":
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    assert read_record(path).omega.tolist() == OMEGA
    (note,) = caplog.messages
    assert all(part in note for part in ("line 4", "Run 7", "scale", "0.001"))


@pytest.mark.parametrize("formula", ["=SUM(A2:A5)/4", "=ROUND(AVERAGE(A2:A5),2)", "=_xlfn.STDEV.S(A2:A5)/SQRT(4)"])
def test_a_summary_within_a_longer_formula_is_no_event(path, caplog, formula):
    book = openpyxl.Workbook()
    for cell in ["omega", *OMEGA, formula]:
        book.active.append([cell])
    book.save(path)
    assert read_record(path).omega.tolist() == OMEGA
    assert "totals in row 6" in caplog.text


def test_a_term_whose_coefficient_is_a_sum_is_no_total(path):
    book = openpyxl.Workbook()
    for row in [[1.0, "ZZ"], [0.5, "XI"], ["=SUM(A1:A2)", "II"]]:
        book.active.append(row)
    book.save(path)
    with pytest.raises(InvalidInputError, match="row 3 has a formula that was never calculated"):
        read_system(path)
