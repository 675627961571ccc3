import gzip
import warnings

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from randqlp.io import _streams, read_matrix

from helpers import gaussian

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
        ("a,b,c\n1,2,\n4,5,\n", "line 2, column 3: the cell is empty"),
        ("NA,NA\n1,2\n3,4\n", "line 1, column 1: 'NA'"),
        ("a,b\n1,NA\n3,4\n", "line 2, column 2: 'NA'"),
        ("a,b\n1,2\n#N/A,4\n", "line 3, column 1: '#N/A'"),
        ("1,2\nnan,4\n", "line 2, column 1: 'nan'"),
        ("1,2\n3,1e999\n", "line 2, column 2"),
        ("1,oops,3\n4,5,6\n", "line 1, column 2: 'oops'"),
        ("oops,2,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'oops'"),
        ("1,2,3\noops,5,6\n", "line 2, column 1: 'oops'"),
        ("a,b,c\nx,y,3\n4,5,6\n7,8,9\n", "line 2, column 1: 'x'"),
        ("a,b,kind\n1,2,cat\n3,4,dog\n", "line 2, column 3: 'cat'"),
        ("5%,1\n6%,2\n", "line 1, column 1: '5%'"),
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
    with pytest.raises(ValueError, match=r"skip_columns=\[2\]"):
        read(flowers)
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
