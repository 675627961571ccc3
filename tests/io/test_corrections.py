"""The options with which people say what is wrong with a table, and tables that were misread."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse

from randqlp.exceptions import AssumptionWarning
from randqlp.io import read_matrix, read_table

from helpers import gaussian


@pytest.fixture
def table(tmp_path):
    def read(text, encoding="utf-8", **options):
        (path := tmp_path / "table.csv").write_text(text.replace(" / ", "\n") + "\n", encoding)
        return read_table(path, **options)

    return read


NUMBERED = ",".join(["sample", *map(str, range(4, 14))]) + " / a" + ",0.5" * 10 + " / b" + ",1" * 10


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ("5:7", ["5", "6", "7"]),
        ("12:", ["12", "13"]),
        (":5", ["4", "5"]),
        ('"5"', ["5"]),
        ("'9', \"5\",2", ["9", "5", "4"]),
        ('"5"-"6"', ["5", "6"]),
        ([5], ["7"]),
        ("2:3", ["4", "5"]),
    ],
)
def test_columns_with_numbers_for_names(table, columns, names):
    assert table(NUMBERED, columns=columns).column_names == names


@pytest.mark.parametrize(("columns", "names"), [("5", ["7"]), ("5-6", ["7", "8"])])
def test_a_bare_number_stays_a_position(table, columns, names):
    with pytest.warns(AssumptionWarning, match="taken as a position"):
        assert table(NUMBERED, columns=columns).column_names == names


def test_a_quoted_name_may_hold_a_comma(table):
    text = "\"a,b\",o'c,d'e / 1,2,3 / 4,5,6"
    assert table(text, columns="o'c,d'e,\"a,b\"").matrix.tolist() == [[2, 3, 1], [5, 6, 4]]
    with pytest.raises(ValueError, match="Did you mean 'wage'"):
        table("age,wage / 1,2 / 3,4", columns="Wage")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("mark", "decimal"), [",.", ";,", "\t,", "\t.", "|.", " .", " ,"])
@pytest.mark.parametrize("count", [3, 300])
def test_codes_and_stray_rows(table, encoding, mark, decimal, count):
    rows = [["date", "a", "b"], ["Transform:", "5", "log"]]
    rows += [[f"r{i}", f"{i}.5", "99"] for i in range(count)]
    rows += [["x", "-999.00", "1"], ["y", "2", "-9.99"], ["z", "*****", "*****"]]
    rows += [["Médiane", "2.5", "n.d."], ['"SD"', "1.5", "2.5"]]
    text = " / ".join(mark.join(cell.replace(".", decimal) for cell in row) for row in rows)
    for missing in [-999, -9.99, "*****"], f"-999,-9{decimal}99,*****":
        options = {"missing": missing, "skip_labels": "Transform:,Médiane,SD"}
        found = table(text, encoding, drop_missing=True, **options)
        assert found.matrix.tolist() == [[i + 0.5, 99] for i in range(count)]
        assert found[1:3] == ([f"r{i}" for i in range(count)], ["a", "b"])
        assert "left out row 'Transform:', 'Médiane', 'SD', as asked" in found.notes
        with pytest.raises(ValueError, match=f"line {count + 3}, column 2: .* counts as missing"):
            table(text, encoding, **options)


def test_a_column_that_is_mostly_a_code_is_still_numeric(table):
    text = "a,b / 7,bdl / 2,bdl / 3,4.5 / 4,bdl"
    assert table(text, missing="bdl", drop_missing=True).matrix.tolist() == [[3, 4.5]]


def test_labels_are_matched_whole(table):
    text = 'n,a / Mean age,1 / "Korea, South",2 / Korea,3 / Mean,4 / x,5'
    assert table(text, skip_labels=["Mean", "Korea, South"]).row_names == ["Mean age", "Korea", "x"]
    spaced = "n a b / x 1 2 / y 3 4 / z 5 6 / All told 9 12"
    assert table(spaced, skip_labels="All told").row_names == ["x", "y", "z"]
    with pytest.warns(AssumptionWarning, match="no row is labelled 'korea'.*did you mean 'Korea'"):
        table(text, skip_labels="Mean,korea")


@pytest.mark.parametrize("kind", ["npy", "sparse", "h5", "parquet", "xlsx"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_codes_in_every_format(tmp_path, kind, dtype):
    code = -999 if dtype == "i4" or kind == "xlsx" else -9.99
    A, path = np.array([[1, 0], [code, 3], [4, 5]], dtype), tmp_path / f"a.{kind}"
    frame = pd.DataFrame(A, ["p", "q", "r"], ["a", "b"])
    with path.open("w+b") as file:
        if kind == "h5":
            with h5py.File(file, "w") as store:
                store["A"] = A
        elif kind == "sparse":
            scipy.sparse.save_npz(file, scipy.sparse.coo_array(A))
        else:
            writers = {"npy": lambda f: np.save(f, A), "xlsx": frame.to_excel}
            writers.get(kind, frame.to_parquet)(file)
    found = read_matrix(path, missing=[code], drop_missing=True)
    assert scipy.sparse.coo_array(found).toarray().tolist() == [[1, 0], [4, 5]]
    assert read_matrix(path, missing=[code, 0], drop_missing=True).tolist() == [[4, 5]]
    with pytest.raises(ValueError, match=r"(row 2|line 3).*missing.*drop_missing=True"):
        read_matrix(path, missing=code)
    if kind in ("parquet", "xlsx"):
        assert read_matrix(path, missing=code, skip_labels="q").tolist() == [[1, 0], [4, 5]]


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("cell", ["", "NA", "-999"])
@pytest.mark.parametrize("line", ["{},1,2", "1,{},2", "1,2,{}"])
def test_an_empty_column(table, line, cell, drop):
    text = " / ".join(
        [line.format("none").translate({49: "a", 50: "b"})] + 300 * [line.format(cell)]
    )
    found = table(text, drop_missing=drop, missing=-999)
    assert (found.matrix.tolist(), found.column_names) == (300 * [[1, 2]], ["a", "b"])
    assert any("('none'), in which every cell is missing" in note for note in found.notes)
    text += " / " + line.format(7)
    assert table(text, drop_missing=True, missing=-999).matrix.shape == (1, 3)
    with pytest.raises(ValueError, match="row 1 of column 'none' is missing"):
        table(text, missing=-999)


def test_an_empty_column_in_parquet(tmp_path):
    pd.DataFrame({"a": [1, 2], "b": np.nan, "c": None}).to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet").column_names == ["a"]


def test_a_remark_after_a_column_that_is_not_read(table):
    text = "t rain sun / 3.5 20.1 40.1 / 6.1 44.0 70.5# Provisional"
    for options in {"columns": "t,rain"}, {"skip_columns": "sun"}:
        assert table(text, **options).matrix.tolist() == [[3.5, 20.1], [6.1, 44]]
    for shifted in "a,b,c / 1,2,3 / 4,5,6 / 1,234,5,6", "a,b,c / 1,2,x / 4,5,y / 1,234,5,z":
        with pytest.raises(ValueError, match="ragged"):
            table(shifted, columns="a,b")


@pytest.mark.parametrize("index", [range(5), list("pqrst")])
@pytest.mark.parametrize("name", [None, "time"])
def test_three_levels_of_headers(table, index, name):
    levels = pd.MultiIndex.from_product([[1, 2], [0.5, 1.5], ["x", "y"]], names=list("abc"))
    frame = pd.DataFrame(gaussian(5, 8), pd.Index(index, name=name), levels)
    lines = frame.to_csv().splitlines()
    found = table(" / ".join(lines[:3] + [",,,,,,,,"] * (name is None) + lines[3:]))
    np.testing.assert_array_equal(found.matrix, frame)
    assert (found.row_names, found.column_names[1]) == ([*map(str, index)], "1 0.5 y")


@pytest.mark.parametrize("annotations", [0, 2, 30, 250])
def test_gct_with_many_annotations(table, annotations):
    A = gaussian(4, 600).round(3)
    rows = [["#1.3"], [4, 600, 2, annotations], ["id", "p", "q", *(f"s{j}" for j in range(600))]]
    rows += [
        [f"m{i}", "na", "na", *[(i, "na", "a long word")[i % 3]] * 600] for i in range(annotations)
    ]
    rows += [[200 + i, "na", i, *row] for i, row in enumerate(A)]
    text = "\n".join("\t".join(map(str, row)) for row in rows)
    np.testing.assert_array_equal(table(text).matrix, A)
    assert table(text, skip_labels=[201]).row_names == ["200", "202", "203"]


def test_a_formatted_cell_far_away_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["a", "b"], [1, 2], [3, 4]:
        book.active.append(row)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    assert read_matrix(tmp_path / "a.xlsx").tolist() == [[1, 2], [3, 4]]
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="TB"):
        read_matrix(tmp_path / "a.xlsx")


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_is_refused_by_name(tmp_path, version):
    pd.DataFrame({"a": [1.5]}).to_stata(tmp_path / "a", version=version)
    with pytest.raises(ValueError, match="a Stata data file"):
        read_matrix(tmp_path / "a")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS"),
        (b"$FL3@(#) SPSS DATA FILE", "SPSS"),
        (b"\xc1" * 40 + b"ASCII SPSS PORT FILE", "SPSS"),
        (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800"), "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS"),
    ],
)
def test_other_statistical_packages(tmp_path, start, name):
    (tmp_path / "a").write_bytes(start + b" " * 100)
    with pytest.raises(ValueError, match=f"an? {name} data file"):
        read_matrix(tmp_path / "a")
