"""Tables of observations, as people save them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxtau as jt

SIR = jt.example("sir")
CLEAN = "time,S,I\n0,1254,7\n0.5,235,\n2,201,22\n"
ROWS = [["time", "S", "I"], [0, 1254, 7], [0.5, 235, None], [2, 201, 22]]


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **options):
        (path := tmp_path / "data.csv").write_bytes(content.encode(encoding))
        return jt.read_observations(path, SIR, **options)

    return read


def assert_clean(data):
    assert data.names == ("S", "I")
    assert_array_equal(data.times, [0, 0.5, 2])
    assert_array_equal(data.values, [[1254, 7], [235, np.nan], [201, 22]])


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\ntime;S;I\n0;1.254;7\n0,5;235;NA\n2;201;22\n;;\n",
        'time,S,I\n0,"1,254",7\n0.5,235\n2,201,22.0,,\n',
        "Eyam, 1666: time and S\n\n , Time (months) ,i , s\n,2,22,201\n\n,0,7,1254\n,5e-1,,235\n",
        "# t  S  I\n0  1254 7\n0.5 235 -\n# checked\n2   201 22\n",
        "Date,S,I\n2026-03-01,1254,7\n2026-03-01 12:00,235,\n2026-03-03,201,22\n",
        "date;S;I\n01.03.2026;1254;7\n01.03.2026 12:00;235;\n03.03.2026;201;22\n",
        "date,S,I\n46082,1254,7\n46082.5,235,\n46084,201,22\n",
        "date,S,I\n1 Mar 2026,1254,7\n2026-03-01T12:00,235,\n03-Mar-2026,201,22\n",
        "date,S,I\n3/12/2026,1254,7\n3/12/2026 12:00,235,\n3/14/2026,201,22\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_files_as_people_save_them(read, text, encoding):
    assert_clean(read(text, encoding))


def test_workbooks_frames_and_datasets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet, day = book.create_sheet("counts"), datetime.datetime(2026, 1, 1)
    for row in [
        ["A title"],
        [],
        ROWS[0],
        *([day + datetime.timedelta(t), *x] for t, *x in ROWS[1:]),
    ]:
        sheet.append(row)
    book.save(path := tmp_path / "data.XLSX")
    assert_clean(jt.read_observations(path, SIR))
    book.copy_worksheet(sheet)["B4"] = "=1+1"
    book.save(path)
    with pytest.raises(jt.InputError, match="sheet="):
        jt.read_observations(path, SIR)
    with pytest.raises(jt.InputError, match=r"'S' in row 4 is '=1\+1'"):
        jt.read_observations(path, SIR, sheet="counts Copy")
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    for source in (frame, frame.set_index("time"), frame.set_index("time").to_xarray()):
        assert_clean(jt.read_observations(source, SIR))


def test_path_columns_are_read_and_others_left_out(read):
    text = "Run,week,sick,note\nb,1,5,x\na,2,4,\na,1,3,\n"
    data = read(text, columns={"sick": "cases", "note": None})
    assert (data.paths.tolist(), data["cases"].tolist()) == (["a", "a", "b"], [3, 4, 5])
    assert data.rows.tolist() == [4, 3, 2]
    with pytest.warns(jt.JaxtauWarning, match="'casse'.*Did you mean 'cases'"):
        read("time,S,casse\n0,1,2\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "No row names both"),
        ("when,S\n0,1\n", "first row is: when"),
        ("time,S\n", "no observations"),
        ("time,S,s\n0,1,2\n", "Two columns"),
        ("day,date,S\n0,1,2\n", "could both be the time"),
        ("time,S\n0,1\n0,2\n", "Rows 2 and 3 have the same time"),
        ("time,S\n0,1\n,2\n", "Row 3 has no time"),
        ("time,S\n0,many\n", "'S' in row 2 is 'many'"),
        ("time,S\n0,5,1\n", "more cells than the header"),
        ("time;S\n0;1,250\n", "decimal mark or group"),
        ("time;S\n0;1.250\n", "decimal mark or group"),
        ("time,S\n0,1\n#DIV/0!,2\n", "row 3 is '#DIV/0!'"),
        ("time;S\n0,5;1.5\n", "decimal mark"),
        ("date,S\n1/2/2026,1\n3/2/2026,2\n", "day or the month first"),
        ("date,S\n2026-01-31,1\n2026-02-31,2\n", "row 3"),
    ],
)
def test_an_ambiguous_file_names_the_cause(read, text, message):
    with pytest.raises(jt.InputError, match=message):
        read(text)


@given(
    st.lists(st.sampled_from([*'01,;.\t\n" -/e#', "time", "S", "path", "2026-01-02"]), max_size=40)
)
def test_any_text_is_read_or_refused(read, pieces):
    try:
        data = read("time,S\n" + "".join(pieces))
    except jt.InputError as error:
        assert "data.csv" in str(error)
    else:
        assert np.isfinite(data.times).all() and np.all(np.diff(data.times) > 0)


def test_snapshots_may_be_at_stationarity_and_have_conditions(read):
    data = read(
        "time;I;beta;Initial S\n1;3;0,5;20\nStationary;4;0,25;30\n1;5;0,5;40\n", snapshots=True
    )
    assert data.times.tolist() == [1, np.inf, 1] and len(data.labels) == 3
    assert data.conditions["beta"].tolist() == [0.5, 0.25, 0.5]
    assert data.conditions["S"].tolist() == [20, 30, 40]
    assert read("time\tinitial S\tI\n1\t20\t3\n").conditions == {"S": [20]}
    with pytest.warns(jt.JaxtauWarning, match="changes along path"):
        assert not read("time,I,beta\n1,3,0.5\n2,4,0.6\n").conditions
    with pytest.raises(jt.InputError, match="Path b has no value of 'beta'"):
        read("time,I,beta,path\n1,3,0.5,a\n2,4,,b\n")
