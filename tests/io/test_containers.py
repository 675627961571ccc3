"""Sparse groups, Parquet and workbooks."""

import json
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import zarr

import randqlp
from randqlp.io import read_matrix, read_table

from helpers import dense, gaussian

X = gaussian(4, 3) * (gaussian(4, 3, seed=1) > 0)
FRAME = pd.DataFrame(
    {"a": [1.5, 3.0], "kind": ["u", "v"], "b": [2, 4], "c": [True, False]}, ["x", "y"]
)
VALUES = [[1.5, 2, 1], [3, 4, 0]]


def anndata(root, layout, text):
    S, group = getattr(scipy.sparse, f"{layout}_array")(X), root.create_group("X")
    group["data"], group["indices"], group["indptr"] = S.data, S.indices, S.indptr
    group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": list(X.shape)})
    root.create_group("obsm")["X_umap"] = X[:, :2]
    for frame, names in ("obs", "wxyz"), ("var", "abc"):
        group = root.create_group(frame)
        group.attrs["_index"] = "_index"
        group["_index"] = np.array(list(names), text)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("store", ["a.h5ad", "a.zarr"])
def test_anndata(tmp_path, layout, store):
    if store == "a.zarr":
        anndata(zarr.open_group(tmp_path / store, zarr_format=2), layout, "U1")
        (broken := tmp_path / store / "uns").mkdir()
        (broken / ".zarray").write_text(json.dumps({"zarr_format": 2, "dtype": "?!"}))
    else:
        with h5py.File(tmp_path / store, "w") as file:
            anndata(file, layout, "S1")
    for key in None, "X":
        matrix, rows, columns, _ = read_table(tmp_path / store, key=key)
        assert (matrix.format, rows, columns) == (layout, list("wxyz"), list("abc"))
        np.testing.assert_array_equal(matrix.toarray(), X)
    assert read_matrix(tmp_path / store, key="obsm/X_umap").shape == (4, 2)
    part = read_table(tmp_path / store, columns=["c", "a"], max_rows=3, transpose=True)
    np.testing.assert_array_equal(dense(part.matrix), X[:3, [2, 0]].T)
    assert part[1:3] == (["c", "a"], list("wxy"))


def test_a_sparse_group_with_a_bad_index(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        anndata(file, "csr", "S1")
        file["X/indices"][0] = 99
    with pytest.raises(ValueError, match="indices"):
        read_matrix(tmp_path / "a.h5")


def test_a_selection_stays_on_disk(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = A = gaussian(9, 6)
    part = read_matrix(tmp_path / "a.h5", columns="5,2-3", max_rows=7, transpose=True)
    assert not isinstance(part, np.ndarray)
    for options in {}, {"rank": 3}:
        np.testing.assert_allclose(randqlp.qlp(part, **options).to_array(), A[:7, [4, 1, 2]].T)


@pytest.mark.parametrize(("name", "write"), [("t.parquet", "to_parquet"), ("t.xlsx", "to_excel")])
def test_a_frame(tmp_path, name, write):
    getattr(FRAME, write)(tmp_path / name)
    matrix, rows, columns, notes = read_table(tmp_path / name)
    assert (matrix.tolist(), rows, columns) == (VALUES, ["x", "y"], ["a", "b", "c"])
    assert any("kind" in note for note in notes)
    assert read_matrix(tmp_path / name, columns="c,a", max_rows=1).tolist() == [[1, 1.5]]
    getattr(FRAME.assign(b=[None, 4]), write)(tmp_path / name)
    with pytest.raises(ValueError, match="drop_missing=True"):
        read_matrix(tmp_path / name)
    assert read_table(tmp_path / name, drop_missing=True).row_names == ["y"]
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(ValueError, match=name):
        read_matrix(tmp_path / name)


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        FRAME[["kind"]].to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="One", startrow=3, startcol=2)
    assert read_matrix(path).tolist() == VALUES
    with pd.ExcelWriter(path, mode="a") as book:
        pd.DataFrame(X, columns=list("abc")).to_excel(book, sheet_name="Two", index=False)
    with pytest.raises(ValueError, match="'One', 'Two'.*key="):
        read_matrix(path)
    np.testing.assert_allclose(read_matrix(path, key="Two"), X, rtol=1e-15)


def test_a_workbook_that_would_not_fit(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path := tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="needs about 1.1 TB"):
        read_matrix(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 10**8)
    with pytest.raises(ValueError, match="expands past"):
        read_matrix(path)
