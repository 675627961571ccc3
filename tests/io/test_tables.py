import gzip
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from randqlp.io import _streams, read_matrix, read_table

from helpers import data, gaussian

MATRIX = [[1.5, -2.0, 3000.25], [4.0, 0.005, 6.0], [7.5, 8.0, 9.0]]
CLEAN = "1.5,-2,3000.25\n4,5e-3,6\n7.5,8,9\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(path, **options).tolist()

    return read


def labelled(*labels, header=""):
    return header + "".join(f"{a},{b}" for a, b in zip(labels, CLEAN.splitlines(True), strict=True))


SAME = {
    "clean": CLEAN,
    "no final line end": CLEAN.rstrip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": " " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "header": "a,b,c\n" + CLEAN,
    "header with spaces": 'first one,second one,"third, last"\n' + CLEAN,
    "header on two lines": '"a\n(m)",b,c\n' + CLEAN,
    "units": "a,b,c\nm,kg,s\n" + CLEAN,
    "comments": "# made by hand\n#a,b,c\n" + CLEAN + "# the end\n",
    "title": "Results for 2024\n\na,b,c\n" + CLEAN,
    "title alone": "Results\n" + CLEAN,
    "padded title": "Results,,\n,,\na,b,c\n" + CLEAN + ",,\n",
    "title over spaces": "My data\n" + CLEAN.replace(",", " ").replace("1.5", "1.50"),
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "labels": labelled("x", "y", "z"),
    "labels and header": labelled("x", "7", "z z", header="name,a,b,c\n"),
    "dates": labelled("2024-01-01", "2024-01-02", "2024-01-03", header="day,a,b,c\n"),
    "two label columns": labelled("x,u", "y,v", "z,w", header="p,q,a,b,c\n"),
    "R": labelled('"1"', '"2"', '"3"', header='"a","b","c"\n'),
    "R with names": labelled("x", "y", "z", header="a,b,c\n").replace(",", " "),
    "R write.csv": labelled('"4"', '"9"', '"2"', header='"","a","b","c"\n'),
    "pandas": labelled(0, 1, 2, header=",a,b,c\n"),
    "pandas unnamed": labelled(10, 30, 20, header=",0,1,2\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "offset": ",a,b,c\n" + labelled("", "", ""),
    "quoted": '"1.5","-2","3000.25"\n"4","5e-3","6"\n"7.5","8","9"\n',
    "decimal commas": "a;b;c\n" + CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas alone": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"1,5",-2,"3000,25"\n4,"0,005",6\n"7,5",8,9\n',
    "thousands": CLEAN.replace("3000.25", '"3,000.25"'),
    "German thousands": "1,5;-2;3.000,25\n4;0,005;6\n7,5;8;9\n",
    "French thousands": "1,5;-2;3\u202f000,25\n4;0,005;6\n7,5;8;9\n",
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "other spellings": CLEAN.replace("-2", "\u22122").replace("5e-3", "+.5D-02"),
    "BOM": ("\ufeff" + CLEAN).encode(),
    "UTF-16": ("é,b,c\n" + CLEAN).encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": ("größe,€,c\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_people_save_it(read, name):
    with warnings.catch_warnings():
        if name == "title over spaces":  # it could be a header that is one cell short
            warnings.simplefilter("ignore")
        assert read(SAME[name]) == MATRIX


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5", [[5]]),
        ("x\n1.5\n2\n", [[1.5], [2]]),
        ("x\n1.5;5\n", [[1.5, 5]]),
        ("1,2,3", [[1, 2, 3]]),
        ("a,b\n1,234\n5,678\n", [[1, 234], [5, 678]]),
        ("(1+2j) 3\n-4i 5-1e2i\n", [[1 + 2j, 3], [-4j, 5 - 100j]]),
    ],
)
def test_small_tables(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "expected", "option", "other"),
    [
        ("0,1,2\n" + CLEAN, MATRIX, {"header": False}, [[0, 1, 2], *MATRIX]),
        ("2019,2020,2021\n" + CLEAN, MATRIX, {"header": False}, [[2019, 2020, 2021], *MATRIX]),
        ("10,20,30\n" + CLEAN, [[10, 20, 30], *MATRIX], {"header": True}, MATRIX),
        ("1,5\n2,25\n", [[1, 5], [2, 25]], {"decimal": ","}, [[1.5], [2.25]]),
        ("1.234;5\n6;7.000\n", [[1.234, 5], [6, 7]], {"decimal": ","}, [[1234, 5], [6, 7000]]),
        ("1\t2\n3\t1.234\n", [[1, 2], [3, 1.234]], {"decimal": ","}, [[1, 2], [3, 1234]]),
        ("id,a\n7,1\n9,2\n", [[7, 1], [9, 2]], {"labels": 1}, [[1], [2]]),
    ],
)
def test_an_assumption_is_said_and_an_option_settles_it(read, text, expected, option, other):
    with pytest.warns(UserWarning, match=f"table.csv.*{next(iter(option))}="):
        assert read(text) == expected
    assert read(text, **option) == other


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1,,3\n4,5,6\n7,8,9\n", "line 1, column 2: the cell is empty"),
        (",2,3\n4,5,6\n7,8,9\n", "line 1, column 1: the cell is empty"),
        ("1,2,\n4,5,6\n", "line 1, column 3: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,6\n", "line 2, column 3: the cell is empty"),
        ("NA,NA\n1,2\n3,4\n", "line 1, column 1: 'NA'"),
        ("a,b\n1,NA\n3,4\n", "line 2, column 2: 'NA'"),
        ("a,b\n1,2\n#N/A,4\n", "line 3, column 1: '#N/A'"),
        ("1,2\nnan,4\n", "line 2, column 1: 'nan'"),
        ("1,2\n3,1e999\n", "line 2, column 2"),
        ("1,oops,3\n4,5,6\n", "line 1, column 2: 'oops'"),
        ("oops,2,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'oops'"),
        ("1,2,3\noops,5,6\n", "line 2, column 1: 'oops'"),
        ("a,b,c\nx,y,3\n4,5,6\n7,8,9\n", "line 2, column 1: 'x'"),
        ("a,b,c\n1,2,3\n3,4,dog\n5,6,7\n", "line 3, column 3: 'dog'"),
        ("x\n1\noops\n3\n", "line 3, column 1: 'oops'"),
        ("n,a,b\nx,1,2\ny,,\nz,3,4\n", "line 3, column 2: the cell is empty"),
        ("n,a,b\nx,1,2\nBost", "line 3.*cut off"),
        ("# name: a\n# type: matrix\n1 2\n3 4\n\n# name: b\n# type: matrix\n5 6\n", "Octave"),
        ("# name: a\n# type: sparse matrix\n1 1 2\n2 2 4\n", "Octave"),
        ("# name: a\n# type: diagonal matrix\n1\n2\n", "Octave"),
        ("ncols 2\nnrows 2\nNODATA_value -9999\n1 2\n3 4\n", "ESRI"),
        ("   1.0e+03 *\n\n 1.0 2.0\n 3.0 4.0\n", "MATLAB"),
        ("1 1:0.5 3:2\n-1 2:1\n", "libsvm"),
        ("#1.2\n3\t1\nName\tAbout\ts\ng\tx\t1.5\n", "claims 3 rows"),
        ("1,2\n3,1_0\n", "line 2, column 2"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2, column 3.*ragged"),
        ("1,2\n4,5,6\n7,8,9\n", "line 1, column 3.*ragged"),
        ("1 2\n3 4\n5 6 7\n", "line 3, column 3.*ragged"),
        ("n,a,b\nx,1\ny,3,4\nz,5,6\n", "line 2, column 3.*ragged"),
        ("x,1\ny,3,4\nz,5,6\n", "line 1, column 3.*ragged"),
        ("1,2,3\n4,5,6\n7,8", "line 3, column 3.*cut off"),
        ("0.123456789012\n0.223456789012\n0.3234", "line 3.*cut off"),
        ("1,234\t5\n6\t7,000\n", "line 1, column 1.*decimal="),
        ("a,b\n5,1,2\n9,3,4\n", "line 1.*labels="),
        ("a,b\nc,d\n", "no numbers"),
        ("\n\n", "no rows"),
        ("", "empty"),
    ],
)
def test_an_error_names_its_place(read, text, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(text)


def test_options_override(read):
    flowers = "a,kind,b,note\n1,cat,2,ok\n3,dog,4,\n"
    assert read(flowers) == [[1, 2], [3, 4]]
    assert read(flowers, skip_columns=[2, 4]) == [[1, 2], [3, 4]]
    assert read(flowers.replace("3", "3d0"), skip_columns=[2, 4]) == [[1, 2], [3, 4]]
    assert read("9 9\n1,2\n3,4\n", skip_rows=1, delimiter=",") == [[1, 2], [3, 4]]
    assert read("a,b\n5,1,2\n9,3,4\n", labels=1) == [[1, 2], [3, 4]]
    assert read("a,b\n5,1,2\n9,3,4\n", labels=0) == [[5, 1, 2], [9, 3, 4]]
    assert read("1,234\t5\n6\t7,000\n", decimal=".") == [[1234, 5], [6, 7000]]
    assert read("1.5:2".encode("cp500"), encoding="cp500", delimiter=":") == [[1.5, 2]]
    with pytest.raises(ValueError, match="line 1, column 1: 'a'"):
        read("a,b\n1,2\n3,4\n", header=False)
    for option in {"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "none"}, {"labels": -1}:
        with pytest.raises(ValueError, match=next(iter(option))):
            read(CLEAN, **option)


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index": False}]
)
def test_a_table_of_many_blocks(read, monkeypatch, options):
    monkeypatch.setattr(_streams, "_BLOCK_CHARACTERS", 5000)
    A = gaussian(1000, 4)
    text = pd.DataFrame(A, columns=list("abcd")).to_csv(**options)
    assert read(text) == A.tolist()
    lines = text.splitlines()
    lines[900] += "x"
    with pytest.raises(ValueError, match=r"line 901, column [45]"):
        read("\n".join(lines))


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    rows=st.integers(2, 5).flatmap(
        lambda n: st.lists(
            st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=n, max_size=n),
            min_size=1,
            max_size=5,
        )
    ),
    delimiter=st.sampled_from(",;\t| "),
    header=st.booleans(),
    labels=st.booleans(),
)
def test_any_matrix_survives_being_written(read, rows, delimiter, header, labels):
    cells = [[f"r{i}"] * labels + [repr(x) for x in row] for i, row in enumerate(rows)]
    cells = [[f"c{j}" for j in range(len(cells[0]))]] * header + cells
    assert read("".join(delimiter.join(row) + "\n" for row in cells)) == rows


TWO = [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("sample,400.5,401.0\na,1,2\nb,3,4\n", TWO, None),
        ("country,2021,2020\na,1,2\nb,3,4\n", TWO, "header="),
        ("gene 0 2 4\ng1 5 1 7\ng2 3 9 0\n", [[5, 1, 7], [3, 9, 0]], None),
        ("sample,400.5,401.0\nnm,2497,2494\na,1,2\nb,3,4\n", TWO, None),
        ("Probenbez,400.5,401.0\na,1,2\nb,3,4\n", [[400.5, 401], *TWO], "header="),
        ("sample 1,1,2\nsample 2,3,4\n", TWO, None),
        ("time,400,401\n0,1,2\n5,3,4\n", [[0, 1, 2], [5, 3, 4]], None),
        ("measure,a,b\n% urban,3,4\nIncome,1,2\n# of firms,5,7\n", [[3, 4], [1, 2], [5, 7]], None),
        ("#1,1,2\n#2,3,4\n", TWO, None),
        ("City a b\nNew York 1 2\nBoston 3 4\n", TWO, None),
        ("Boston 1 2\nSalt Lake City 3 4\n", TWO, None),
        ('p,q\n"$1,200.50",2\n$3,4\n', [[1200.5, 2], [3, 4]], None),
        ("p,q\nTrue,2\nFalse,TRUE\n", [[1, 2], [0, 1]], None),
        ("p,q\n1.5%,2\n50%,4\n", [[0.015, 2], [0.5, 4]], None),
        ("p,q,r\n1/2,1,2\n3/4,3,4\n", TWO, "left out as text"),
        ("p,q,r\n1,5 kg,2\n3,7 kg,4\n", TWO, "left out as text"),
        ("d,q\n20240102,2\n20240103,4\n", [[20240102, 2], [20240103, 4]], "labels="),
        ("d,q\n45293,2\n45294,4\n", [[45293, 2], [45294, 4]], "labels="),
        ("s,d,q\nx,45293,2\ny,45294,4\n", [[45293, 2], [45294, 4]], "column 2 .* labels=2"),
        ("a    b\n---  ---\n1    2\n3    4\n", TWO, None),
        ("n | a | b\n--+---+--\nx | 1 | 2\ny | 3 | 4\n", TWO, None),
        ("GeneID,q\n7,2\n5,4\n", [[7, 2], [5, 4]], "labels="),
        ('"1" 1 2\n"2" 3 4\n', [[1, 1, 2], [2, 3, 4]], "labels="),
        ("3 2\n1 2\n3 4\n5 6\n", [[3, 2], *TWO, [5, 6]], "skip_rows="),
        ("2 3\n1 2 3\n4 5 6\n", [[1, 2, 3], [4, 5, 6]], "skip_rows="),
        (
            " 0.1000E+01-0.2000E+01 0.5000E+01\n-0.1000E+01 0.2000E+01-0.5000E+01\n",
            [[1, -2, 5], [-1, 2, -5]],
            None,
        ),
        ("100 200 300;\n400 500 600;\n", [[100, 200, 300], [400, 500, 600]], None),
        ("[[1. 2.]\n [3. 4.]]\n", TWO, None),
        ("A = [1 2;\n 3 4];\n", TWO, None),
        ("     [,1] [,2]\n[1,]    1    2\n[2,]    3    4\n", TWO, None),
        ("# name: a\n# type: matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 4\n", TWO, None),
        ("a,b,species\n1,2,x\n3,4,y\n", TWO, None),
        ("1,2,Iris setosa\n3,4,Iris virginica\n", TWO, None),
        ('a,note,b\n1,"two\nlines, 5",2\n3,ok,4\n', TWO, None),
        ("a,b\n1,2\n3,4\nSource: survey\n", TWO, "end before line 4"),
        ("n,a,b\nx,1,2\ny,3,4\n,,\nSource: survey 2020,,\n", TWO, "end before line 5"),
        ("a b\n1 2\n3 4\nSource: survey 2020\n", TWO, "end before line 4"),
        ("a,b\n1,2\n3,4\n\nc,d,e\n5,6,7\n8,9,0\n1,1,1\n", TWO, "end before line 5"),
        ("Run,7\nOperator,x\n\na,b\n1,2\n3,4\n", TWO, None),
        ("a,b\n1,2\na,b\n3,4\n", TWO, None),
        ("1 2 3\n#7 8 9\n4 5 6\n", [[1, 2, 3], [4, 5, 6]], "line 2"),
        ("n,a,b\nx,1,2\nTotal,3,4\n", TWO, "max_rows=1"),
        ("#1.3\n2\t2\t1\t1\nid\tsym\ts\tt\ndose\tna\t5\t10\ng\t7\t1\t2\nh\t8\t3\t4\n", TWO, None),
    ],
)
def test_tables_that_scientists_publish(read, text, expected, warning):
    if warning is None:
        assert read(text) == expected
    else:
        with pytest.warns(UserWarning, match=warning):
            assert read(text) == expected


@pytest.mark.parametrize(
    "index", [pd.Index([5, 7]), pd.Index(["x", "y"]), pd.Index([5, 7], name="k")]
)
@pytest.mark.parametrize("names", [None, ["upper", "lower"]])
def test_a_frame_of_two_levels(tmp_path, index, names):
    columns = pd.MultiIndex.from_product([["A", "B"], ["p", "q"]], names=names)
    frame = pd.DataFrame(gaussian(2, 4), index, columns)
    frame.to_csv(tmp_path / "t.csv")
    unnamed_numbers = names and index.dtype.kind == "i" and index.name is None
    table = read_table(tmp_path / "t.csv", labels=1 if unnamed_numbers else None)
    assert table.matrix.tolist() == frame.to_numpy().tolist()
    assert table[1:3] == ([str(label) for label in index], ["A p", "A q", "B p", "B q"])


def test_the_public_tables():
    with pytest.raises(ValueError, match="line 5, column 3.*drop_missing=True"):
        read_table(data("tables/penguins.csv"))
    penguins = read_table(data("tables/penguins.csv"), drop_missing=True)
    assert (penguins.matrix.shape, penguins.column_names[-1]) == ((342, 5), "year")
    assert len(penguins.row_names) == 342
    assert all(word in " ".join(penguins.notes) for word in ("island", "sex", "dropped 2 of 344"))
    honey = read_matrix(data("tables/Honey2021.csv"))
    assert (honey.shape, np.linalg.norm(honey, 2)) == ((165, 450), pytest.approx(199.9, abs=0.05))
    gct = read_table(data("tables/test_v1point2_n5x10.gct"))
    assert (gct.matrix.shape, gct.row_names[0], gct.matrix[0, 0]) == ((10, 5), "200814_at", 11.3819)
    cells = read_table(data("tables/filtered_feature_bc_matrix.h5"))
    assert cells.matrix.shape == (507, 1107) == (len(cells.row_names), len(cells.column_names))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"columns": ["d", "a"]}, "da"),
        ({"columns": "a:c-1"}, ["a", "b", "c-1"]),
        ({"columns": ["2,5-"]}, ["a", "c-1", "d", "2020"]),
        ({"columns": [2020, "c-1"]}, ["2020", "c-1"]),
        ({"skip_columns": ["a-b", 7]}, ["c-1", "d"]),
    ],
)
def test_columns_by_name_and_range(tmp_path, options, expected):
    (path := tmp_path / "t.csv").write_text(
        "n,a,b,kind,c-1,d,2020\nx,1,2,u,3,4,5\ny,6,7,v,8,9,10\n"
    )
    table = read_table(path, header=True, **options)
    assert (table.column_names, table.row_names) == (list(expected), ["x", "y"])
    numbers = {"a": 1, "b": 2, "c-1": 3, "d": 4, "2020": 5}
    assert table.matrix[0].tolist() == [numbers[name] for name in expected]
    for columns, message in ("kindd", "Did you mean 'kind'"), (9, "no column 9"), ("kind", "'u'"):
        with pytest.raises(ValueError, match=message):
            read_table(path, header=True, columns=[columns])


def test_rows_are_limited_dropped_and_turned(tmp_path):
    (path := tmp_path / "t.csv").write_text("n,a,b\nx,1,2\nw,NA,\ny,3,4\nz,5,oops\n")
    table = read_table(path, max_rows=3, drop_missing=True, transpose=True)
    assert (table.matrix.T.tolist(), *table[1:3]) == (TWO, ["a", "b"], ["x", "y"])
    with pytest.raises(ValueError, match="line 5, column 3"):
        read_table(path, drop_missing=True)


LINES = {
    "title": "Results of the survey",
    "comment": "# a remark",
    "blank": "",
    "remark": "Source: the survey",
    "numbers": "{a}{d}{b}",
    "masked": "#{a}{d}{b}",
    "labelled": "row{d}{a}{d}{b}",
    "trailing": "{a}{d}{b}{d}cat",
    "header": "p{d}q",
    "wide header": "p{d}q{d}r",
    "missing": "{a}{d}NA",
}


def is_plain_table(kinds):
    """Rows of one kind, after any comments and one header. Blank lines may stand anywhere."""
    text = " ".join(kind for kind in kinds if kind != "blank") + " "
    return bool(re.fullmatch("(comment )*((header )?(numbers )+|(labelled ){2,})", text))


@example(runs=[("comment", 2), ("header", 1), ("numbers", 3), ("blank", 1)], delimiter=";")
@example(runs=[("labelled", 3)], delimiter=",")
@example(runs=[("numbers", 1), ("labelled", 2)], delimiter=",")
@given(
    runs=st.lists(
        st.tuples(st.sampled_from(list(LINES)), st.integers(1, 4)), min_size=1, max_size=5
    ),
    delimiter=st.sampled_from(",;\t "),
)
def test_no_number_is_lost_in_silence(tmp_path, runs, delimiter):
    kinds = [kind for kind, count in runs for _ in range(count)]
    pairs = [(i + 0.25, 90.5 - i) for i in range(len(kinds))]
    lines = [LINES[k].format(a=a, b=b, d=delimiter) for k, (a, b) in zip(kinds, pairs, strict=True)]
    (path := tmp_path / "t.txt").write_text("".join(line + "\n" for line in lines))
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table = read_table(path)
        except ValueError as error:
            assert error.__cause__ is None  # noqa: PT017
            assert not is_plain_table(kinds), "a plain table was refused"
            return
    written = {x for line, pair in zip(lines, pairs, strict=True) for x in pair if str(x) in line}
    found = table.matrix.ravel().tolist()
    assert len(set(found)) == len(found)
    assert set(found) <= written
    assert said or set(found) == written
    assert table.notes or len(table.matrix) == sum(map(bool, lines))
