import csv
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import datasets, decomposition

from randqlp._support import memory
from randqlp.io import read_table

from helpers import data, gaussian


@pytest.fixture
def iris(command):
    frame = datasets.load_iris(as_frame=True).frame
    frame["target"] = frame["target"].map({0: "$\\oops{$", 1: "_hidden", 2: "\x1b[31m"})
    frame.index = [f"=1+{i}" for i in range(150)]
    frame.columns = ["@a", "b", "c d", "-e", "kind"]
    frame.to_csv("iris.csv")
    return frame.to_numpy()[:, :4].astype(float)


@pytest.mark.parametrize("scale", [[], ["--scale"]])
def test_pca(command, iris, scale, monkeypatch):
    theirs = decomposition.PCA(2)
    scores = theirs.fit_transform(iris / iris.std(axis=0, ddof=1) if scale else iris)
    monkeypatch.setitem(sys.modules, "sklearn", None)
    files = ["--scores", "s.csv", "--loadings", "l.tsv", "--plot", "p.svg", "--colour", "kind"]
    report = command("pca", "iris.csv", "--components", 0.95, "--json", *files, *scale).json
    assert report["explained_variance_ratio"] == pytest.approx(theirs.explained_variance_ratio_)
    np.testing.assert_allclose(read_table("s.csv").matrix, scores, atol=1e-12)
    loadings = read_table("l.tsv")
    np.testing.assert_allclose(loadings.matrix, theirs.components_.T, atol=1e-12)
    assert loadings[1:3] == (["'@a", "b", "c d", "'-e"], ["PC1", "PC2"])
    assert list(csv.reader(Path("s.csv").read_text().splitlines()))[1][0] == "'=1+0"
    assert "_hidden" in Path("p.svg").read_text()
    assert "c d +0.86" in command("pca", "iris.csv").out


@pytest.mark.parametrize("scale", [[], ["--scale"]])
@pytest.mark.parametrize("name", ["x.npz", "x.h5", "x.h5 --transpose"])
def test_pca_of_sparse_and_stored_counts(command, name, scale, monkeypatch):
    X = np.rint(5 * gaussian(90, 30) * (gaussian(90, 30, seed=1) > 1)).astype("i4")
    X[:, 0], X[:, 1] = 7, X[:, 1] + 10**8
    scipy.sparse.save_npz("x.npz", scipy.sparse.coo_array(X))
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("X", data=X.T if "--" in name else X, chunks=(16, 8))
    deviations = np.where(X.std(axis=0) > 0, X.std(axis=0, ddof=1), 1) if scale else 1
    s = np.linalg.svdvals((X - X.mean(axis=0)) / deviations)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    outcome = command("pca", *name.split(), "--components", 3, "--json", *scale)
    assert outcome.json["singular_values"] == pytest.approx(s[:3], rel=1e-7)
    assert ("constant columns" in outcome.err) == bool(scale)


def test_the_penguins(command):
    words = data("tables/penguins.csv"), "--drop-missing", "--skip-columns", "year", "--json"
    report = command("pca", *words, "--scale").json
    assert report["explained_variance_ratio"][0] == pytest.approx(0.688, abs=1e-3)
    assert len(command("solve", *words, "--target", "body_mass_g").json["coefficients"]) == 3


def test_a_regression(command, iris):
    A, b = np.column_stack([np.ones(150), iris[:, [0, 2, 3]]]), iris[:, 1]
    x, (square,), *_ = np.linalg.lstsq(A, b)
    words = "solve", "iris.csv", "--intercept", "--target"
    for target in "b", "3":
        report = command(*words, target, "--json", "--out", "x.csv").json
        assert list(report["coefficients"]) == ["intercept", "@a", "c d", "-e"]
        assert list(report["coefficients"].values()) == pytest.approx(x)
    assert report["r_squared"] == pytest.approx(1 - square / (150 * b.var()))
    assert read_table("x.csv").row_names == ["intercept", "'@a", "c d", "'-e"]
    out = command(*words, "b", "--columns", "c d").out
    assert ("R^2" in out, "c d" in out.splitlines()[-5], "2 of 2" in out) == (True, True, True)
    assert "'@a', 'b'" in command(*words, "kind").err


def test_two_files_are_matched_by_label(command):
    Path("a.csv").write_text("n,p,q\na,1,0\nb,0,1\nc,1,1\nd,NA,1\ne,5,5\n")
    Path("b.csv").write_text("n,y\ne,NA\nd,9\nc,5\nb,3\na,2\n")
    report = command("solve", "a.csv", "b.csv", "--drop-missing", "--json").json
    assert (report["coefficients"], report["shape"]) == (pytest.approx({"p": 2, "q": 3}), [3, 2])
    Path("b.csv").write_text("n,y\nz,1\nd,9\nc,5\nb,3\na,2\n")
    assert "'e' is only in a.csv" in command("solve", "a.csv", "b.csv", "--drop-missing").err


@pytest.mark.parametrize("seed", range(4))
def test_redundant_columns(command, seed):
    gross, tax, rate = (gaussian(3, 200, seed=seed) + 5) * [[1e4], [1e3], [1]]
    frame = pd.DataFrame({"gross": gross, "tax": tax, "net": gross - tax, "rate": rate})
    frame.assign(zero=0, cents=100 * rate).to_csv("t.csv", index=False)
    relations = [
        each["relation"] for each in command("factor", "t.csv", "--json").json["redundant"]
    ]
    assert relations == ["net = gross - tax", "zero = 0", "cents = 100 * rate"]
    frame.round(3).to_csv("t.csv", index=False)
    out = command("factor", "t.csv").out
    assert "redundant" not in out
    rtol = out.partition("--rtol ")[2].split()[0]
    assert (
        "redundant          net = gross - tax\n" in command("factor", "t.csv", "--rtol", rtol).out
    )


def test_the_leading_values_are_exact(command):
    s = 1 / np.arange(1, 301) ** 2
    values = command("factor", "gallery:fast-decay:300", "--json").json["singular_values"]
    assert values[:5] == pytest.approx(s[:5], rel=1e-10)
    assert "(estimates)" in command("factor", "gallery:fast-decay:300").out
    outcome = command("factor", "gallery:fast-decay:300", "--exact", "--json")
    assert outcome.json["singular_values"] == pytest.approx(s, rel=1e-9)
    assert "estimates" not in command("factor", "gallery:fast-decay:300", "--exact").out


def test_compare_refuses_early_and_advises_its_own_options(command, monkeypatch):
    Path("a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n5000 5000 0\n")
    monkeypatch.setattr(memory, "capacity", lambda: 10**9)
    err = command("compare", "a.mtx").err
    assert ("1.6 GB" in err, "--max-rows" in err, "--tol" in err) == (True, True, False)


def test_a_failed_write_names_the_file(command, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "out.npz: No space" in command("factor", "gallery:kahan:9", "--out", "out.npz").err


def test_no_summary_is_cut_short(command):
    assert "..." not in command("--help").out.partition("Commands:")[2]
