"""A record gives the same events however it was saved, or an error that says where and why."""

import gzip
import io
import json

import numpy as np
import pytest

from monitor_service import InvalidInputError
from monitor_service.model.batches import join
from monitor_service.records.dialect import Dialect
from monitor_service.records.reader import RecordFile
from testbed.streams import CONFIG, columns, full_record

RECORD = full_record(60)
OMEGA, LABEL, STEP = EXPECTED = columns(RECORD)
ROWS = list(zip(*EXPECTED, strict=True))


def table(header="omega,label,step", row="{0!r},{1},{2}", end="\n"):
    return end.join([*filter(None, [header]), *(row.format(*event, at) for at, event in enumerate(ROWS))]) + end


def written(write, *arguments, **options):
    write(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def read(tmp_path, content, config=CONFIG, **options):
    (tmp_path / "record").write_bytes(content if isinstance(content, bytes) else content.encode())
    record = RecordFile(tmp_path / "record", Dialect(**options), config.labels)
    return join(list(record.batches(config)))


MATRIX = np.column_stack(EXPECTED)
STRUCTURED = np.array(ROWS, [("ω", ">f8"), ("a", "u1"), ("step", "i4")])
SAME = {
    "clean": table(),
    "no last line end": table().rstrip(),
    "tsv": table().replace(",", "\t"),
    "spaces after commas": table().replace(",", ", "),
    "aligned": table("  omega   label  step", "{0!r:>24} {1:3}\t{2:7}").replace("\t", " "),
    "savetxt": written(np.savetxt, MATRIX),
    "savetxt with a header": written(np.savetxt, MATRIX[:, ::-1], header="run 7\nstep label omega", footer="end"),
    "savetxt with commas": written(np.savetxt, MATRIX, delimiter=",", header="omega label step"),
    "bom and crlf": table(end="\r\n").encode("utf-8-sig"),
    "cr": table(end="\r"),
    "utf-16": table("ω,a,step").encode("utf-16"),
    "utf-16 with no mark": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "a legacy title": ("Messung für Jürgen\n" + table()).encode("cp1252"),
    "semicolons and decimal commas": table().replace(",", ";").replace(".", ","),
    "quoted decimal commas": table('"omega","label","step"', '"{0!r}";"{1}";"{2}"').replace(".", ",").replace(";", ","),
    "title and comments": "Record of omega values, 2026\nbeta = 0.5\nbeta,0.5\nsep=,\n# a note\n\n" + table(),
    "blank rows": table(end="\n\n,,\n"),
    "pandas index": table(",omega,label,step", "{3},{0!r},{1},{2}"),
    "pandas index twice": table(",Unnamed: 0,omega,label,step", "{3},{3},{0!r},{1}.0,{2}"),
    "fortran": table(row="{0:.17E},{1},{2}").replace("E", "D"),
    "unicode minus": table().replace("-", "\u2212"),
    "names": table("Omega (rad/s),Jump label,Step"),
    "names in tex": table("$\\omega$,a,steps"),
    "padded": table("omega,label,step,", "{0!r},{1},{2},"),
    "other columns": table("when,step,note,omega,a", '2026-01-01 10:00,{2},"two\nlines, ""quoted""",{0!r},{1}'),
    "json lines": "".join(json.dumps({"step": s, "Omega": o, "a": a, "x": [1]}) + "\n" for o, a, s in ROWS),
    "npy": written(np.save, MATRIX),
    "npy by column": written(np.save, np.asfortranarray(MATRIX)),
    "npy with fields": written(np.save, STRUCTURED.astype([("omega", ">f8"), ("a", "u1"), ("step", "i4")])),
    "npz": written(np.savez_compressed, beta=1, omega=OMEGA, label=LABEL, step=STEP),
    "npz of one array": written(np.savez, MATRIX),
    "gzip": gzip.compress(table().encode("utf-16")),
    "gzip of npy": gzip.compress(written(np.save, MATRIX)),
}


@pytest.mark.parametrize("block", [None, 7, 200])
@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_events(tmp_path, monkeypatch, name, block):
    if block:
        monkeypatch.setattr("monitor_service.records.text_layout.BLOCK_BYTES", block)
        monkeypatch.setattr("monitor_service.records.array_tables.CHUNK_ROWS", block)
    assert columns(read(tmp_path, SAME[name])) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        table("omega", "\x1c{0!r}"),
        table("", "{0!r}"),
        table("omega", "{0!r}").replace(".", ","),
        table(row="{0!r},,"),
        written(np.save, OMEGA),
    ],
)
def test_omega_alone(tmp_path, content):
    assert columns(read(tmp_path, content)) == [OMEGA, None, None]


def test_labels_by_name(tmp_path):
    text = table(row="{0!r},D{1},{2}")
    declared = CONFIG.replace(labels=tuple(f"D{n}" for n in range(6)))
    assert columns(read(tmp_path, text, declared)) == EXPECTED
    assert read(tmp_path, text).label.tolist() == [list(dict.fromkeys(LABEL)).index(label) for label in LABEL]


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (
            table("w,kind,t"),
            "line 1: .*names no column omega; give --columns",
            {"columns": "omega=w,label=kind,step=t"},
        ),
        (table("w,kind,t"), "--columns", {"columns": "omega,label,step"}),
        (table("", "{2} {3} {1} {0!r}"), "line 1: it has 4 columns and no header", {"columns": "step,-,label,omega"}),
        (table("omega,freq,label,step", "{0!r},1.5,{1},{2}"), "both 'omega' and 'freq'", {"columns": "omega=omega"}),
        ("3 0.5 7\n" + table(), "line 1", {"skip_rows": 1}),
        (table().replace(",", ":"), "line 1", {"delimiter": ":"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(tmp_path, content, message, options):
    with pytest.raises(InvalidInputError, match=message):
        read(tmp_path, content)
    assert columns(read(tmp_path, content, **options)) == EXPECTED


def test_a_comma_that_could_be_either_is_not_guessed(tmp_path):
    for text in ("1,5\n2,25\n", "omega\n1,500\n2,250\n"):
        with pytest.raises(InvalidInputError, match="--decimal"):
            read(tmp_path, text)
        assert read(tmp_path, text, decimal=",").omega.tolist() == [1.5, 2.25]


def test_what_is_inferred_or_ignored_is_said(tmp_path):
    notes = []
    for name in ("savetxt", "other columns", "pandas index"):
        read(tmp_path, SAME[name], note=notes.append)
    assert [note.partition(": ")[2][:32] for note in notes] == [
        "it has no header; taking its col",
        "ignoring the columns ['when', 'n",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.3x\n0.1\n0.2\n", "line 1: omega is '0.3x'"),
        ("omega\noops\n0.1\n0.2\n", "line 2: omega is 'oops'"),
        ("omega\n0.1\n#N/A\n0.2\n", "line 3: omega is '#N/A'"),
        ("omega\n0.1\n1_000\n", "line 3"),
        ("omega\n0.1\n٣\n", "line 3"),
        ("omega\n0.1\n0,2\n", "line 3: .*--decimal ,"),
        ("omega;step\n0,1;999\n0,2;1.000\n", "line 3: step is '1.000'"),
        ("omega,step\n0.1,1\n,2\n", "line 3: omega is empty"),
        ("omega,step\n0.1,1\n\n0.2,2,3\n", "line 4: it has 3 cells"),
        ("omega,step\n0.1,1\nomega,step\n0.2,2\n", "line 3"),
        ('omega,note\n0.1,"open\n0.2,x\n', "line 2: a quote opens"),
        ("omega\n0.1\n# steps_done=nan\n", "line 3: steps_done"),
        ('{"omega": 1}\n{"omega": true}\n', "line 2: omega is 'True'"),
        ('{"omega": 1}\n{"omega": [1, 2]}\n', "line 2: omega is"),
        ('{"omega": 1}\n{"omega": 1, "omega": 2}\n', "line 2: .*a key twice"),
        ('{"omega": 1}\n{"omega": 0.', "line 2: it is not JSON Lines"),
        ('{"omega": 1}\n{"omega": 1, "shot": 2}\n', "joined shots are no chain"),
        ('[{"omega": 1}]', "line 1: .*an array of events"),
        (written(np.save, [1.0, np.nan]), "row 2: omega at index 1 is NaN"),
        (written(np.save, np.array([{}])), "pickles are never loaded"),
        (written(np.save, np.array([1j])), "complex"),
        (written(np.save, np.zeros((3, 1000))), "transpose"),
        (written(np.save, OMEGA)[:-1], "cut short"),
        (written(np.save, OMEGA) * 2, "more follows"),
        (written(np.savez, omega=OMEGA, step=STEP[1:]), "columns of one length"),
        (written(np.savez, omega=OMEGA)[:-9], "not a whole zip"),
        (gzip.compress(table().encode())[:-9], "cut short"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "a picture"),
        ("# only a comment\n", "it is empty"),
    ],
)
def test_what_is_broken_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InvalidInputError, match=message):
        read(tmp_path, content)
