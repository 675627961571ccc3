"""`solve --cov-type` and `--groups`, and `pca --impute`."""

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
def test_the_errors_are_those_of_regress(command, table, words, dummies):
    found = command("solve", "t.csv", "--target", "y", "--intercept", "--json", *words).json
    X = pd.get_dummies(table[["a", "b", *dummies]], columns=dummies, drop_first=True)
    groups = table[words[1]] if words[0] == "--groups" else None
    kind = "HC3" if groups is None else "cluster"
    fit = regress(X, table.y, intercept=True, cov_type=kind, groups=groups)
    assert found["cov_type"] == kind
    np.testing.assert_allclose([*found["standard_errors"].values()], fit.standard_errors)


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
