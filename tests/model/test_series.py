"""Reading a table in time from a file."""

import datetime

import openpyxl
import pytest

import jaxtau as jt

EXPECTED = jt.Table([0, 7, 14], [1.5, 0.25, 2])


def read(tmp_path, text, *column, encoding="utf-8", **options):
    (tmp_path / "table.csv").write_text(text, encoding=encoding)
    return jt.Table.read(tmp_path / "table.csv", *column, **options)


@pytest.mark.parametrize(
    "text",
    [
        "time,rain\n0,1.5\n7,0.25\n14,2\n",
        "Day;Rain (mm);wind\r\n0;1,5;1\r\n7;0,25;\r\n14;2;3\r\n",
        "Rain, by week\n\n# t\train\n0\t1.5\n7\t.25\n\n14\t2e0\n# The end\n",
        "t rain\n0 1.5\n7 0.25\n14 2\n",
        "date,rain\n2026-01-25,1.5\n2026-02-01,0.25\n2026-02-08,2\n",
        "date,rain\n25/01/2026,1.5\n01/02/2026,0.25\n08/02/2026,2\n",
        "date,rain\n46047,1.5\n46054,0.25\n46061,2\n",
        "time,rain,wind\n-7,,1\n0,1.5,1\n7,0.25,1\n14,2,1\n21,NA,1\n,,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, "rain", encoding=encoding) == EXPECTED


def test_the_arguments(tmp_path):
    assert read(tmp_path, "age,r\n0,1.5\n7,0.25\n14,2\n", time="age") == EXPECTED
    for dates in (("2026-01-25", "2026-02-01"), (46047, 46054)):
        text = "date,r\n{},1\n{},2\n".format(*dates)
        table = read(tmp_path, text, origin=datetime.date(2026, 1, 27), kind="linear")
        assert table == jt.Table([-2, 5], [1, 2], "linear")


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for sheet, heading in ((book.active, "wind"), (book.create_sheet("wet"), "rain")):
        sheet.append(["Weather"]), sheet.append([]), sheet.append([None, "Date", heading])
        for day, value in zip(EXPECTED.times, EXPECTED.values, strict=True):
            sheet.append([None, datetime.datetime(2026, 1, 1 + int(day)), value])
    book.save(path := tmp_path / "weather.xlsx")
    assert jt.Table.read(path, "rain") == jt.Table.read(path, sheet="wet") == EXPECTED
    with pytest.raises(jt.InputError, match="Choose one with sheet="):
        jt.Table.read(path)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("time,r\n0,1\n1,\n2,1\n", "r", "'r' has a gap in row 3"),
        ("time,r\n0,1\n2,1\n1,1\n", "r", "1 in row 4 comes after 2"),
        ("time,r\n0,1\n,1\n2,1\n", "r", "Row 3 has no time"),
        ("time,r\n0,1\n1,high\n", "r", "'r' in row 3 is 'high'"),
        ("time,r\n0,1,5\n1,2,5\n", "r", "more cells than the header"),
        ("time,r\n0,1\n", "r", "fewer than two values"),
        ("time,rain\n0,1\n1,1\n", "rian", "Did you mean 'rain'"),
        ("time,a,b\n0,1,1\n1,1,1\n", None, "Choose one with column="),
        ("year,week,r\n1,1,1\n1,2,1\n", "r", "Choose one with time="),
        ("0,1\n1,1\n", None, "No row names both"),
        ("date,r\n01/02/2026,1\n01/03/2026,1\n", "r", "the day or the month first"),
        ("", None, "No row names both"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(tmp_path, text, column, message):
    with pytest.raises(jt.InputError, match=f"table.csv: .*{message}"):
        read(tmp_path, text, column)
