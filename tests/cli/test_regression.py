from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.formula.api as smf
from sklearn.linear_model import Ridge

from helpers import gaussian


@pytest.fixture
def frame(command):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(gaussian(60, 2), [f"p{i}" for i in range(60)], ["x", "y"])
    frame["site"] = rng.choice(["north", "east", "None"], 60)
    frame["cyl"], frame["w"] = rng.choice([4, 12, 6], 60), rng.uniform(1, 3, 60)
    frame["y"] += frame.x + 3 * (frame.site == "east")
    frame.to_csv("t.csv")
    return frame


def assert_agrees(report, theirs, names):
    for key, values in ("coefficients", theirs.params), ("standard_errors", theirs.bse):
        assert list(report[key]) == list(names)
        assert list(report[key].values()) == pytest.approx(values[list(names.values())].tolist())
    assert report["residual"] == pytest.approx(theirs.ssr**0.5)


NAMES = {"intercept": "Intercept", "x": "x", "site=east": "site[T.east]"}
NAMES |= {"site=north": "site[T.north]", "cyl=6": "C(cyl)[T.6]", "cyl=12": "C(cyl)[T.12]"}
FIT = "--intercept", "--categorical", "site,cyl", "--weights", "w", "--json"


@pytest.mark.parametrize("form", ["csv", "semicolons", "parquet", "xlsx", "two files"])
def test_categories_and_weights(command, frame, form):
    theirs, words = (
        smf.wls("y ~ x + site + C(cyl)", frame, weights=frame.w).fit(),
        ["--target", "y"],
    )
    if form == "semicolons":
        frame.to_csv("t.csv", sep=";", decimal=",", encoding="utf-16")
    elif form == "two files":
        frame.drop(columns="y").to_csv("t.csv")
        frame.y[::-1].to_csv("y.csv")
        words = ["y.csv"]
    elif form != "csv":
        with open("t.csv", "wb") as file:
            (frame.to_excel if form == "xlsx" else frame.to_parquet)(file)
    outcome = command("solve", "t.csv", *words, *FIT)
    assert_agrees(outcome.json, theirs, NAMES)
    assert (outcome.err, outcome.json["r_squared"]) == ("", pytest.approx(theirs.rsquared))


def test_without_an_intercept_the_first_category_is_whole(command, frame):
    words = "--target", "y", "--categorical", "site", "--columns", "x", "--json"
    names = {"x": "x"} | {f"site={level}": f"site[{level}]" for level in ("None", "east", "north")}
    theirs = smf.ols("y ~ 0 + x + site", frame).fit()
    assert_agrees(command("solve", "t.csv", *words).json, theirs, names)


def test_a_missing_category(command, frame):
    frame.loc["p3", "site"], frame.loc["p5", "cyl"], frame.loc["p7", "x"] = None, -1, np.nan
    frame.drop("p7").to_csv("t.csv")
    words = "solve", "t.csv", "--target", "y", "--missing", -1, *FIT
    assert "row p3 has no category in 'site'" in command(*words).err
    frame.to_csv("t.csv")
    frame = frame.drop(["p3", "p5", "p7"])
    theirs = smf.wls("y ~ x + site + C(cyl)", frame, weights=frame.w).fit()
    assert_agrees(command(*words, "--drop-missing").json, theirs, NAMES)


def test_ridge(command, frame):
    words = "--target", "y", "--columns", "x,cyl", "--intercept", "--ridge", 7, "--json"
    theirs = Ridge(7).fit(frame[["x", "cyl"]], frame.y)
    ours = command("solve", "t.csv", *words).json["x"]
    assert ours == pytest.approx([theirs.intercept_, *theirs.coef_])


def test_thousands_of_levels_stay_sparse(command, monkeypatch):
    x, noise = gaussian(2, 12000)
    frame = pd.DataFrame({"firm": np.arange(12000) % 3000, "x": x, "y": 2 * x + noise})
    frame.to_csv("t.csv", index=False)
    dense = scipy.sparse.csr_array.toarray
    monkeypatch.setattr(
        scipy.sparse.csr_array, "toarray", lambda a: dense(a) if min(a.shape) < 99 else 1 / 0
    )
    words = "--target", "y", "--intercept", "--categorical", "firm", "--json"
    report = command("solve", "t.csv", *words).json
    within = smf.ols("y ~ 0 + x", frame - frame.groupby("firm").transform("mean")).fit()
    assert (report["rank"], report["coefficients"]["x"]) == (3001, pytest.approx(within.params.x))
    assert report["standard_errors"]["x"] == pytest.approx(within.bse.x * (11999 / 8999) ** 0.5)


def test_the_table_names_redundant_columns(command, frame):
    frame.assign(**{"\x1b[2Jtwice": 2 * frame.x}).to_csv("t.csv")
    words = "solve", "t.csv", "--target", "y", "--intercept", "--skip-columns", "site"
    outcome = command(*words)
    assert "std. error" in outcome.out
    assert "redundant           x, \\x1b[2Jtwice (rank 4 of 5" in outcome.out
    assert (outcome.err, "\x1b" in outcome.out) == ("", False)
    errors = command(*words, "--json").json["standard_errors"]
    assert [name for name, error in errors.items() if error is None] == ["x", "\x1b[2Jtwice"]


@pytest.mark.parametrize("columns", [["x", "site", "y"], ["site", "x", "y"]])
def test_unused_text_is_a_warning(command, frame, columns):
    frame[columns].to_csv("t.csv", index=False)
    assert "--categorical site" in command("solve", "t.csv", "--target", "y").err
    assert command("solve", "t.csv", "--target", "y", "--categorical", "site").err == ""


def test_the_target_is_a_name_first(command):
    Path("t.csv").write_text("sample,1,2,3\na,1,0,5\nb,0,1,7\nc,1,1,12\n")
    for more in [], ["--columns", "1:2"]:
        report = command("solve", "t.csv", "--target", 3, "--json", *more).json
        assert report["coefficients"] == pytest.approx({"1": 5, "2": 7})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--target Wage", "Did you mean 'wage'"),
        ("--target wage --weights age", "not be negative, but row b has -1"),
        ("--target wage --weights wage", "name the same column"),
        ("--target wage --categorical wage", "--target and --categorical both name"),
        ("--target wage --categorical aeg", "Did you mean 'age'"),
        ("--target wage --intercept", "No degrees of freedom are left"),
        ("--target wage --ridge -1", "--ridge"),
        ("t.csv --ridge 1", "one right-hand side"),
    ],
)
def test_messages(command, words, message):
    Path("t.csv").write_text("n,age,wage\na,1,2\nb,-1,5\n")
    assert message in command("solve", "t.csv", *words.split()).err


COMMANDS = ["factor"], ["pca"], ["solve", "--target", "y"], ["compare", "--methods", "cpqr"]


@pytest.mark.parametrize("words", COMMANDS)
def test_a_stray_row_is_shown_and_can_be_left_out(command, frame, words):
    frame = frame[["x", "y"]] + 5
    frame.loc["Sum"] = frame.sum()
    frame.loc["\x1b[2J"] = [5.125, 6]
    frame.to_csv("t.csv")
    outcome = command(words[0], "t.csv", *words[1:])
    shown = [line.split() for line in outcome.out.splitlines() if line]
    assert ["\\x1b[2J", "5.125", "6"] in shown
    assert {"p0", "p59", "Sum"} <= {line[0] for line in shown}
    outcome = command(words[0], "t.csv", *words[1:], "--skip-labels", "Sum")
    assert (outcome.err, "\n  Sum" in outcome.out) == ("", False)


def test_a_row_that_dominates(command, frame):
    frame = frame[["x", "y", "w"]].copy()
    frame.loc["p9", "y"] = -999
    frame.to_csv("t.csv")
    for words in ["pca"], ["pca", "--scale"], ["solve", "--target", "y"]:
        assert "--skip-labels p9" in command(words[0], "t.csv", *words[1:]).err
    frame.T.to_csv("t.csv")
    assert "--skip-columns p9" in command("pca", "t.csv", "--transpose").err
    frame.loc["p2", "x"] = np.nan
    frame.to_csv("t.csv", index=False)
    assert "row 10 of the data dominates PC1" in command("pca", "t.csv", "--drop-missing").err


def test_a_stray_row_of_a_transposed_table(command):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(50, (200, 6)), columns=list("abcdef"))
    counts = counts.rename(index="g{}".format)
    counts.to_csv("t.csv")
    assert command("pca", "t.csv", "--transpose").err == ""
    counts.loc["__no_feature"] = [9000, 7000, 8000, 6500, 9900, 8100]
    counts.to_csv("t.csv")
    outcome = command("pca", "t.csv", "--transpose")
    assert "--skip-labels '__no_feature'" in outcome.err
    assert "__no_feature 9000 7000 8000" in " ".join(outcome.out.split())


@pytest.mark.parametrize("form", ["csv", "transposed", "parquet"])
@pytest.mark.parametrize("colour", ["site", "cyl"])
def test_colours_are_not_data(command, frame, form, colour):
    frame = frame[["x", colour, "y"]]
    s = np.linalg.svdvals(frame[["x", "y"]] - frame[["x", "y"]].mean())
    {"csv": frame.to_csv, "transposed": frame.T.to_csv, "parquet": frame.to_parquet}[form]("t.csv")
    words = (
        "--plot",
        "p.svg",
        "--colour",
        colour,
        "--json",
        *["--transpose"] * (form == "transposed"),
    )
    assert command("pca", "t.csv", *words).json["singular_values"] == pytest.approx(s)
    picture = Path("p.svg").read_text()
    assert ('id="axes_3"' in picture, "north" in picture) == (colour == "cyl", colour == "site")


def test_annotations_in_anndata(command):
    with h5py.File("a.h5ad", "w") as file:
        file["X"] = gaussian(4, 3)
        file["obs/_index"], file["var/_index"] = [b"a", b"b", b"c", b"d"], [b"p", b"q", b"r"]
        file["obs/old"], file["obs/__categories/old"] = [1, 0, -1, 1], [b"B cell", b"T cell"]
        file["obs/n/values"], file["obs/n/mask"] = [7, 0, 8, 9], [False, True, False, False]
        file["var/kind"] = [b"u", b"v", b"w"]

    def last_cells(*words):
        out = command("pca", "a.h5ad", "--plot", "p.png", "--colour", *words).out
        return out.partition("were read:\n")[2].partition("\n\n")[0].splitlines()[1:]

    assert [" ".join(row.split()[4:]) for row in last_cells("old")] == [
        "T cell",
        "B cell",
        "",
        "T cell",
    ]
    assert ["".join(row.split()[4:]) for row in last_cells("n")] == ["7", "", "8", "9"]
    assert last_cells("kind", "--transpose")[-1].split() == ["kind", "u", "v", "w"]


@pytest.mark.parametrize("spelling", ["North", "north.", "nor th", "ｎｏｒｔｈ"])
def test_levels_that_look_alike_get_a_warning(command, frame, spelling):
    frame.loc["p0", "site"] = spelling
    frame.to_csv("t.csv")
    outcome = command("solve", "t.csv", "--target", "y", *FIT)
    assert sum(name.startswith("site") for name in outcome.json["coefficients"]) == 3
    assert "'north'" in outcome.err
    assert "were taken as different categories" in outcome.err


def test_both_encodings_of_an_accent_are_one_level(command, frame):
    frame["site"] = ["Ayr", "Orl\u00e9ans", "Orle\u0301ans"] * 20
    frame.to_csv("t.csv")
    outcome = command("solve", "t.csv", "--target", "y", *FIT)
    levels = [name for name in outcome.json["coefficients"] if name.startswith("site")]
    assert (levels, outcome.err) == (["site=Orl\u00e9ans"], "")


def fitted(command, table, *words):
    Path("t.csv").write_text(table)
    return command("solve", "t.csv", "--target", "y", "--intercept", "--json", *words)


def test_a_level_without_weight_is_not_the_baseline(command):
    table = "y,w,arm\n5,0,a\n6,0,a\n1,1,b\n3,1,b\n6,1,c\n8,1,c\n9,0,d\n"
    found = fitted(command, table, "--weights", "w", "--categorical", "arm").json
    assert found["coefficients"] == pytest.approx({"intercept": 2, "arm=c": 5})
    assert found["standard_errors"] == pytest.approx({"intercept": 1, "arm=c": 2**0.5})


def test_a_number_is_one_level_however_it_is_written(command):
    table = "y,dose\n1,1\n3,1.0\n5,2.0\n7,2\n8,9007199254740992\n9,9007199254740993\n"
    found = fitted(command, table, "--categorical", "dose").json
    assert list(found["coefficients"].values()) == pytest.approx([2, 4, 6, 7])
    assert "dose=2" in found["coefficients"]
    among_words = fitted(command, table + "4,high\n", "--categorical", "dose")
    assert "'1', '1.0' in 'dose' were taken as different" in among_words.err


def test_na_can_be_a_level(command):
    table, words = "y,area\n1,EU\n3,EU\n5,NA\n7,NA\n0,AS\n2,AS\n", ("--categorical", "area")
    assert "--keep-levels" in fitted(command, table, *words).err
    found = fitted(command, table, *words, "--keep-levels", "NA", "--drop-missing").json
    assert found["coefficients"] == pytest.approx({"intercept": 1, "area=EU": 1, "area=NA": 5})


def test_no_warning_about_a_column_that_was_not_asked_for(command):
    table = "x,y,kind\n1.5,2,1Fam\n2.5,3,Duplex\n0.5,5,1Fam\n4.5,4,Twnhs\n"
    assert "'1Fam' may be a number" in fitted(command, table).err
    assert fitted(command, table, "--columns", "x").err == ""


@pytest.mark.parametrize("header", ["x,pool,y\n", ""])
@pytest.mark.parametrize("absent", ["NA", ""])
def test_a_column_whose_text_starts_late(command, header, absent):
    def run(late, *words):
        rows = (f"{i % 7}.5,{late.get(i, absent)},{i * i % 11}\n" for i in range(250))
        Path("t.csv").write_text(header + "".join(rows))
        return command("pca", "t.csv", "--drop-missing", "--json", *words)

    found = run({240: "good", 245: "fair"}).json
    assert found["shape"] == [250, 2]
    assert any("left out the text in column 2" in note for note in found["notes"])
    assert "'good' is not a number" in run({240: "good", 241: "1", 242: "2"}).err
    assert "'good' is not a number" in run({240: "good"}, "--columns", "1-3").err


def test_an_error_says_how_many_rows_were_dropped(command):
    Path("t.csv").write_text("x,y\n1.5,2\n" + "NA,1\n2,NA\n" * 99 + "3,NA\n")
    assert "dropped 199 of 200 rows" in command("pca", "t.csv", "--drop-missing").err


def test_scaling_does_not_blow_up_rounding_in_single_precision(command):
    Z = gaussian(100, 1, "f4") + gaussian(100, 3, "f4", seed=1) / 3
    total = np.random.default_rng(0).dirichlet([2] * 6, 100).astype("f4").sum(axis=1)
    np.save("a.npy", np.c_[Z, total])
    outcome, values = (
        command("pca", "a.npy", "--scale", "--json"),
        np.linalg.eigvalsh(np.corrcoef(Z.T)),
    )
    assert "constant columns" in outcome.err
    assert outcome.json["explained_variance_ratio"][0] == pytest.approx(values[-1] / 3)


def test_r_squared_of_two_files_is_centred_by_full_dummies(command):
    np.save("a.npy", np.eye(2)[[0, 0, 0, 1, 1, 1]])
    np.save("b.npy", [99, 100, 101, 100, 101, 102])
    assert command("solve", "a.npy", "b.npy", "--json").json["r_squared"] == pytest.approx(3 / 11)
