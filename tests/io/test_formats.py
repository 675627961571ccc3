import bz2
import csv
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

import randqlp
from randqlp.io import _streams, read_matrix
from randqlp.io._formats import _numpy

from helpers import data, dense, gaussian

A = np.array([[1.0, 0, 2], [0, 3, 0]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MTX = BANNER + "2 3 3\n1 1 1\n1 3 2\n2 2 3\n"


def harwell_boeing(
    kind="RUA", values=" 1.000D+00 3.000D+00 2.000D+00", form="(1P,3D10.3)", rows=" 1 2 1", m=2
):
    return f"Title\n 3 1 1 1\n{kind} {m} 3 3 0\n(4I2) (3I2) {form}\n 1 2 3 4\n{rows}\n{values}\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="matrix.dat", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dense(read_matrix(tmp_path / name, **options))

    return read


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def tar(members):
    def write(stream):
        with tarfile.open(fileobj=stream, mode="w:gz") as archive:
            for name, text in members.items():
                info = tarfile.TarInfo(name)
                info.size = len(text)
                archive.addfile(info, io.BytesIO(text.encode()))

    return written(write)


def test_the_public_files_read_to_their_published_figures():
    refused = {"watt_1_no_banner.mtx": "banner is missing", "lap_25.pse": "elemental"}
    with data("index.tsv").open() as index:
        rows = list(csv.DictReader(index, delimiter="\t"))
    rows = [row for row in rows if not row["file"].startswith("tables/")]  # see test_tables.py
    assert len(rows) > 70
    for row in rows:
        path = data(row["file"])
        if path.name in refused:
            with pytest.raises(ValueError, match=refused[path.name]):
                read_matrix(path)
            continue
        matrix = scipy.sparse.csr_array(read_matrix(path))
        if row["shape"]:
            assert "{}x{}".format(*matrix.shape) == row["shape"], path
            assert matrix.count_nonzero() == int(row["nonzeros"]), path
        if row["published_norm2"] and max(matrix.shape) < 600:
            norm = np.linalg.norm(matrix.toarray(), 2)
            assert norm == pytest.approx(float(row["published_norm2"]), rel=1e-6), path
        if path.suffix == ".mtx" and row["shape"]:
            np.testing.assert_array_equal(
                matrix.data, scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False)).data
            )


SAME = {
    "Matrix Market": MTX,
    "upper case, CR, comments": MTX.upper()
    .replace("1 3 2", "% note\n  1\t3 2.0D0")
    .replace("\n", "\r"),
    "repeated entries": BANNER + "2 3 4\n1 1 1\n1 3 2\n2 2 1\n2 2 2\n",
    "array": "%%MatrixMarket matrix array integer general\n2 3\n1\n0\n0\n3\n2\n0\n",
    "UTF-16": MTX.encode("utf-16"),
    "gzip": gzip.compress(MTX.encode()),
    "bzip2": bz2.compress(MTX.encode()),
    "xz": lzma.compress(MTX.encode()),
    "Harwell-Boeing": harwell_boeing(),
    "fields that touch": harwell_boeing(values="1.00+00030.00-010.200E 1", form="(3E8.2)"),
    "implied point and scale": harwell_boeing(values=" 1000 3000 2000", form="(1P3F5.2)"),
    "fields off their width": harwell_boeing(values="1.0 3.0 2.0", form="(3E10.3)"),
    "SuiteSparse": tar({"a/a_b.mtx": "other", "a/a.mtx": MTX, "a/a.txt": "notes"}),
    "npy": written(lambda f: np.save(f, np.asfortranarray(A))),
    "npz": written(lambda f: np.savez_compressed(f, A=A, b=A[0], name="x")),
    "sparse npz": written(lambda f: scipy.sparse.save_npz(f, scipy.sparse.csc_matrix(A))),
    "mat": written(lambda f: scipy.io.savemat(f, {"A": A, "n": 3, "name": "x"})),
    "mat version 4": written(lambda f: scipy.io.savemat(f, {"A": A}, format="4")),
    "Problem": written(
        lambda f: scipy.io.savemat(f, {"Problem": {"A": scipy.sparse.csc_array(A), "b": A}})
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_matrix(read, name):
    np.testing.assert_array_equal(read(SAME[name], "a.mat" if "version" in name else "a"), A)


@pytest.mark.parametrize(("kind", "mirror"), [("CSA", 1 + 2j), ("CZA", -1 - 2j), ("CHA", 1 - 2j)])
def test_harwell_boeing_symmetries(read, kind, mirror):
    text = harwell_boeing(kind, " 1. 2. 0. 0. 0. 0.", "(6F3.0)", " 2 2 3", m=3)
    np.testing.assert_array_equal(read(text), [[0, mirror, 0], [1 + 2j, 0, 0], [0, 0, 0]])


def test_what_scipy_writes_as_harwell_boeing(tmp_path):
    S = scipy.sparse.random_array(
        (30, 20), density=0.3, format="csc", rng=0, data_sampler=np.random.default_rng(0).normal
    )
    scipy.io.hb_write(tmp_path / "a.hb", S)
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.hb").toarray(), S.toarray())


def test_mat_version_7_3(tmp_path):
    path, Z, S = tmp_path / "a.mat", gaussian(2, 3, complex), scipy.sparse.csc_array(A)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["D"], file["name"] = A.T, np.uint16([[65], [66]])
        file["Z"] = np.rec.fromarrays([Z.real.T, Z.imag.T], names="real,imag")
        group = file.create_group("s/S")
        group["data"], group["ir"], group["jc"] = S.data, np.uint64(S.indices), np.uint64(S.indptr)
        group.attrs["MATLAB_sparse"] = np.uint64(2)
        for name in ("D", "Z", "s/S", "name"):
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "name" else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for key, expected in {"D": A, "Z": Z, "s.S": A}.items():
        np.testing.assert_array_equal(dense(read_matrix(path, key=key)), expected)
    with pytest.raises(ValueError, match=r"'D' \(2 x 3\), 'Z' \(2 x 3\), 's.S' \(2 x 3\)\. Pick"):
        read_matrix(path)


def test_arrays_that_stay_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(_numpy, "LAZY_BYTES", 10)
    np.save(tmp_path / "a.npy", A)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/A"], file["b"] = A, A[0]
    zarr.create_array(tmp_path / "a.zarr", data=A)
    group = zarr.open_group(tmp_path / "g.zarr", zarr_format=2)
    group["A"], group["B"] = A, A.T
    kinds = {"a.npy": np.memmap, "a.h5": h5py.Dataset, "a.zarr": zarr.Array, "g.zarr": zarr.Array}
    for name, kind in kinds.items():
        matrix = read_matrix(tmp_path / name, key="A" if name == "g.zarr" else None)
        assert isinstance(matrix, kind)
        np.testing.assert_allclose(randqlp.qlp(matrix).to_array(), A, atol=1e-14)
    with pytest.raises(ValueError, match="'A'.*'B'.*key="):
        read_matrix(tmp_path / "g.zarr")
    with pytest.raises(ValueError, match="not a Zarr store"):
        read_matrix(tmp_path)


def zipped(name, content):
    def write(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(name, content)

    return written(write)


LYING_NPY = written(
    lambda f: np.lib.format.write_array_header_1_0(
        f, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
)

REFUSED = {
    "line 4, column 3: '2,5' is not a number": MTX.replace("1 3 2", "1 3 2,5"),
    "line 4, column 4: an entry is 3": MTX.replace("1 3 2", "1 3 2 5"),
    "line 4, column 2: the index '4'": MTX.replace("1 3 2", "1 4 2"),
    "line 4, column 1: the index '0'": MTX.replace("1 3 2", "0 3 2"),
    "line 4: the file ends after 2 entries": MTX.removesuffix("2 2 3\n"),
    "line 6: the header claims 3 entries, but more": MTX + "1 2 5\n",
    "line 2: the matrix needs about 24 TB": BANNER + "9 9 1000000000000\n1 1 1\n",
    "line 2: .* the limit is 2147483647": BANNER + "99999999999 9 1\n1 1 1\n",
    "line 2: the matrix needs about 8 TB": BANNER.replace("coordinate", "array")
    + "1000000 1000000\n1\n",
    "line 1: the banner has 'banded'": MTX.replace("general", "banded"),
    "one triangle stands for both": BANNER.replace("general", "symmetric")
    + "2 2 2\n1 2 1\n2 1 1\n",
    "line 6, column 3: '9' is not valid among the row": harwell_boeing(rows=" 1 9 1"),
    "line 7: .*cut off": harwell_boeing()[:-4],
    "line 3: elemental": harwell_boeing("RUE"),
    "line 4: 3 Fortran formats": harwell_boeing(form="(A8)"),
    "claims shape .* cut off": LYING_NPY,
    "claims shape .* damaged": zipped("A.npy", LYING_NPY),
    "pickled Python objects, which": written(lambda f: np.save(f, np.eye(2, dtype=object))),
    "pickled": written(lambda f: np.savez(f, A=np.eye(2, dtype=object))),
    "a pickle": pickle.dumps(A),
    "2-D": written(lambda f: np.save(f, np.ones(3))),
    "'A' .* 'B' .* key=NAME": written(lambda f: np.savez(f, A=A, B=A)),
    "'x.mtx', 'y.rb'": tar({"x.mtx": MTX, "y.rb": ""}),
    "in 'a.mtx', line 3, column 3": tar({"a.mtx": MTX.replace("1 1 1", "1 1 x")}),
    "indices": written(
        lambda f: np.savez(f, format="csr", shape=(1, 1), data=[1.0], indices=[7], indptr=[0, 1])
    ),
    "not a workbook": zipped("xl/workbook.xml", ""),
    "Parquet": b"PAR1\0\0",
    "binary file": bytes(range(256)),
    "ended before": gzip.compress(MTX.encode())[:-12],
    "cannot be read": SAME["mat"][:150],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(read, message):
    with pytest.raises(ValueError, match=f"matrix.dat.*{message}"):
        read(REFUSED[message])


@pytest.mark.parametrize("start", ["", MTX, "Title\n"])
@pytest.mark.parametrize("filler", ["\n", " ", "0,0\n", "%\n"])
def test_an_archive_that_expands_without_end(read, monkeypatch, start, filler):
    monkeypatch.setattr(_streams, "FREE_EXPANSION", 10**6)
    with pytest.raises(ValueError, match="expands past"):
        read(bz2.compress(start.encode()) + 1000 * bz2.compress(filler.encode() * 10**5))


PIECES = [
    *'0123456789,;.\t \n\r"-+eD%#()',
    "NA",
    "x",
    "inf",
    "99999999999",
    "\0",
    "\xe9",
    "1,5",
    "\n\n",
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "sample",
    [
        MTX,
        SAME["array"].replace("2 3", "3 3").replace("general", "symmetric"),
        harwell_boeing(),
        "t\n,a,b\n0,1.5,2\n1,3,4\n",
        "x;1,5\ny;2\n",
        "",
    ],
)
@given(
    edits=st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 4), st.lists(st.sampled_from(PIECES)).map("".join)
        ),
        max_size=4,
    ),
    noise=st.just(b"") | st.binary(max_size=20),
)
@pytest.mark.slow
def test_any_bytes_give_a_matrix_or_a_clear_error(read, sample, edits, noise):
    for where, removed, inserted in edits:
        at = int(where * len(sample))
        sample = sample[:at] + inserted + sample[at + removed :]
    try:
        outcome = read(sample.encode() + noise).ndim == 2
    except ValueError as error:
        # A cause means that a library found the fault, or that a parser of ours stumbled.
        ours = not (sample.encode() + noise).startswith(
            (b"\x93NUMPY", b"PK", b"\x89HDF", b"MATLAB")
        )
        outcome = "matrix.dat" in str(error) and not (ours and error.__cause__)
    assert outcome
