"""`solve --cov-type` and `--groups`, and `pca --impute`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from randqlp import regress
from randqlp.estimators import PCA

from helpers import gaussian


@pytest.fixture
def table(command):
    frame = pd.DataFrame(gaussian(60, 3), columns=["y", "a", "b"])
    frame["firm"], frame["year"] = list("uvwxyz") * 10, np.repeat([2020, 2021, 2022, 2023], 15)
    frame.to_csv("t.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("words", "dummies"),
    [
        (["--groups", "firm", "--categorical", "year"], ["year"]),
        (["--groups", "year", "--categorical", "firm"], ["firm"]),
        (["--groups", "year", "--categorical", "firm,year"], ["firm", "year"]),
        (["--groups", "year", "--categorical", "4-5"], ["firm", "year"]),
        (["--cov-type", "hc3", "--categorical", "4-5"], ["firm", "year"]),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no cluster error")
def test_the_errors_are_those_of_regress(command, table, words, dummies):
    found = command("solve", "t.csv", "--target", "y", "--intercept", "--json", *words).json
    X = pd.get_dummies(table[["a", "b", *dummies]], columns=dummies, drop_first=True)
    groups = table[words[1]] if words[0] == "--groups" else None
    kind = "HC3" if groups is None else "cluster"
    fit = regress(X, table.y, intercept=True, cov_type=kind, groups=groups)
    assert found["cov_type"] == kind
    errors = np.array([*found["standard_errors"].values()], float)
    np.testing.assert_allclose(errors, fit.standard_errors)
    assert np.isfinite(errors[1:3]).all()


@pytest.mark.parametrize("also", [[], ["--categorical", "firm"]])
def test_a_group_that_is_spelt_in_two_ways(command, table, also):
    table.loc[0, "firm"] = "U"
    table.to_csv("t.csv", index=False)
    words = "--target", "y", "--cov-type", "cluster", "--groups", "firm", *also
    assert command("solve", "t.csv", *words).err.count("'U', 'u' in 'firm' were taken as") == 1


def test_no_complete_row_names_the_emptiest_columns(command):
    Path("r.csv").write_text("a,retired,recent\n1,2,\n2,3,\n4,1,\n5,,7\n6,,8\n")
    emptiest = "'recent' (3 of 5 missing), 'retired' (2 of 5 missing)."
    for words in ["pca"], ["factor"], ["solve", "--target", "a"]:
        err = " ".join(command(*words, "r.csv", "--drop-missing").err.split())
        assert emptiest in err
        assert ("--impute" in err) == (words == ["pca"])


def test_a_table_of_text_is_refused_with_a_remedy(command):
    Path("votes.csv").write_text("a,b,c\ny,n,y\nn,n,y\ny,y,n\n")
    assert "yes and no as 1 and 0" in " ".join(command("pca", "votes.csv").err.split())


@pytest.mark.parametrize("seed", range(10))
def test_a_relation_has_no_term_that_is_only_roundoff(command, seed):
    hours = 40 + gaussian(8, 1, seed=seed + 50)
    gross = (100 * hours + gaussian(8, 1, seed=seed)).round(1)
    tax = (0.3 * gross + gaussian(8, 1, seed=seed + 20)).round(1)
    start = 1.7e9 + 1e6 * gaussian(8, 1, seed=seed).round()
    for names, columns, relation in (
        ("hours,gross,tax,net", [hours, gross, tax, gross - tax], "net = gross - tax"),
        ("start,wait,end", [start, tax.round(), start + tax.round()], "end = start + wait"),
    ):
        np.savetxt("t.csv", np.hstack(columns), "%.17g", ",", header=names, comments="")
        found = command("factor", "t.csv", "--json").json["redundant"]
        assert [each["relation"] for each in found] == [relation]


def test_what_solve_refuses(command, table):
    table.loc[4, "firm"] = None
    table.to_csv("t.csv", index=False)
    for words, message in (
        (["--cov-type", "cluster"], "go together"),
        (["--groups", "firm"], "has no category in 'firm'"),
        (["--groups", "frim"], "Did you mean 'firm'"),
        (["--cov-type", "HC1", "--ridge", "1"], "ridge penalty"),
    ):
        assert message in command("solve", "t.csv", "--target", "y", *words).err


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("name", ["g.csv", "g.npy"])
def test_impute(command, scale, name):
    X = (gaussian(200, 2) @ gaussian(2, 20, seed=1) + 0.1 * gaussian(200, 20)) * np.arange(1, 21)
    X[missing := np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    pd.DataFrame(X).add_prefix("c").to_csv("g.csv", index=False)
    np.save("g.npy", X)
    words = ["pca", name, "--impute", *["--scale"] * scale]
    found = command(*words, "--components", "2", "--json").json
    pca = PCA(2, missing="impute").fit(X / np.nanstd(X, axis=0, ddof=1) if scale else X)
    assert found["filled"] == missing.sum()
    np.testing.assert_allclose(found["singular_values"], pca.singular_values_, rtol=1e-4)
    assert f"{missing.sum()} of 4000 cells" in command(*words).out
    assert "--impute" in command("pca", "g.csv").err
    assert "must be a count" in command(*words, "--components", "0.5").err
    assert "has too few" in command(*words, "--components", "19").err


def test_the_default_count_of_components_converges(command):
    X = gaussian(14, 1) * [3, 40, 1.5, 200, 0.4] + gaussian(14, 5, seed=1) * [0.5, 8, 0.3, 30, 0.1]
    X[[0, 2, 6, 9], [0, 1, 3, 0]] = np.nan
    pd.DataFrame(X, columns=[*"abcde"]).to_csv("g.csv", index=False)
    status, _, err = command("pca", "g.csv", "--impute")
    assert (status, "converge" in err) == (0, False)
