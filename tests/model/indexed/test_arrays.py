"""Arrays from lists, pandas, xarray and files."""

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse

import jaxtau as jt
from tests.model.indexed.models import AGES, CONTACT, flu

FRAME = pd.DataFrame(CONTACT, AGES, AGES)
MIXED = FRAME.iloc[[2, 0, 1], [1, 2, 0]]
WIDE = np.array([[1.0, 2, 3], [4, 5, 6]])


def read(value, key="m[age, age]", **dimensions):
    dimensions = dimensions or {"age": AGES, "sex": ["f", "m"]}
    return jt.Network({"X": 0}, {key: value}, dimensions=dimensions).parameters["m"]


@pytest.mark.parametrize(
    "value",
    [
        CONTACT.tolist(),
        MIXED,
        MIXED.stack(),
        MIXED.reset_index(),
        MIXED.stack().reset_index(),
        MIXED.to_dict("index"),
        MIXED.stack().to_dict(),
        pd.DataFrame(CONTACT),
        pd.DataFrame(CONTACT, columns=AGES),
        xarray.DataArray(MIXED),
        xarray.DataArray(CONTACT),
        [MIXED.loc[age] for age in AGES],
    ],
)
def test_a_matrix_is_matched_by_its_labels(value):
    assert np.array_equal(read(value), CONTACT)
    assert flu().values({"contact": value}).named["contact[old,adult]"] == 8


@pytest.mark.parametrize(
    "text",
    [
        MIXED.to_csv(),
        MIXED.to_csv(index_label=False),
        "Contacts a day\n# A survey\n\n"
        + MIXED.to_csv(sep=";", decimal=",", index_label="age").upper(),
        MIXED.stack().to_csv(sep="\t"),
        MIXED.stack().to_csv(header=False),
        FRAME.to_csv(header=False, index=False),
        FRAME.to_csv(index=False),
        MIXED.assign(note="checked", age=MIXED.index).to_csv(index=False),
    ],
)
def test_a_matrix_from_a_file(text, tmp_path):
    (path := tmp_path / "m.csv").write_text(text)
    assert np.array_equal(read(path), CONTACT) and np.array_equal(read(str(path)), CONTACT)


@pytest.mark.parametrize(
    "text",
    [
        "age,m\nold,3\nchild,1\nadult,2",
        "old,3\nchild,1\nadult,2",
        "old,child,adult\n3,1,2",
        "1\n2\n3",
        "m\n1\n2\n3",
        "1,2,3",
        "x,m,Age\n0,3,old\n0,1,child\n0,2,adult",
    ],
)
def test_a_vector_from_a_file(text, tmp_path):
    (path := tmp_path / "m.csv").write_text(text)
    assert read(path, "m[age]").tolist() == [1, 2, 3]


def test_two_dimensions_may_come_in_either_order():
    frame = pd.DataFrame(WIDE, pd.Index(["f", "m"], name="sex"), pd.Index(AGES, name="age"))
    for value in (frame, frame.T, frame.T.stack(), xarray.DataArray(frame.T)):
        assert np.array_equal(read(value, "m[sex, age]"), WIDE)


def test_whole_numbers_are_labels_too(tmp_path):
    frame = pd.DataFrame([[1, 2], [3, 4]], [10, 20], [10, 20]).iloc[::-1, ::-1]
    frame.to_csv(path := tmp_path / "m.csv")
    for value in (frame, path):
        assert read(value, age=[10, 20]).tolist() == [[1, 2], [3, 4]]
    assert read(pd.Series([5, 6, 7], [2, 0, 1]), "m[age]", age=3).tolist() == [6, 7, 5]
    assert read(pd.Series([5, 6, 7]), "m[age]", age=[2, 0, 1]).tolist() == [7, 5, 6]
    assert read(pd.DataFrame({"age": [1, 0], "m": [5, 6]}), "m[age]", age=2).tolist() == [6, 5]
    turned = xarray.DataArray([[1, 3], [2, 4]], dims=["cell_y", "cell_x"])
    for value in (turned, [1, 2, 3, 4]):
        assert read(value, "m[cell]", cell=jt.Grid((2, 2))).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MIXED.to_csv().replace("old", "aged"), "label 'aged'"),
        (MIXED.iloc[:2].to_csv(), "'adult' is missing"),
        (MIXED.iloc[[0, 0, 1]].to_csv(), "'old' comes twice"),
        (MIXED.to_csv().replace("12.0", ""), "Row 4 has a gap"),
        (MIXED.to_csv().replace("12.0", "many"), "row 4 is 'many'"),
        (MIXED.to_csv(index=False), "order of the other is in doubt"),
        (MIXED.stack().iloc[1:].to_csv(), "no row for old, adult"),
        ("1,2\n3,4", "holds 2 × 2 numbers"),
        ("", "empty"),
    ],
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (path := tmp_path / "m.csv").write_text(text)
    with pytest.raises(jt.InputError, match=rf"m.csv: .*{message}"):
        read(path)


def test_the_ways_to_give_a_graph(tmp_path):
    (path := tmp_path / "links.csv").write_text("To,From,trips\nchild,old,2\nadult,child,1")
    matrix = np.array([[0, 1, 0], [0, 0, 0], [2, 0, 0]])
    ways = path, sparse.csr_array(matrix), {("old", "child"): 2, ("child", "adult"): 1}
    assert all(np.array_equal(jt.Graph(AGES, own).weights, matrix) for own in ways)


def test_no_link_and_no_gap_is_passed_over(tmp_path):
    (path := tmp_path / "links.csv").write_text("odl,child,2\nchild,adult,1")
    with pytest.raises(jt.InputError, match="label 'odl' in row 1"):
        jt.Graph(AGES, path)
    with pytest.raises(jt.InputError, match="has a gap"):
        read(MIXED.astype("Int64").replace(12, pd.NA))
