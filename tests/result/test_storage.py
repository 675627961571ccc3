import pickle
from pathlib import Path

import numpy as np
import pytest

import randqlp

from helpers import assert_orthonormal, spec

VERSION_1 = Path(__file__).parents[1] / "data" / "version_1" / "wide.npz"


@pytest.fixture(params=["file", "pickle"])
def stored(request, tmp_path):
    def through_a_file(f):
        f.save(tmp_path / "result")
        return randqlp.load(tmp_path / "result")

    return through_a_file if request.param == "file" else lambda f: pickle.loads(pickle.dumps(f))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(30, 20), (20, 30), (0, 3)])
@pytest.mark.parametrize("options", [{}, {"tol": 0.3}])
def test_a_stored_result_does_all_that_the_first_did(stored, shape, dtype, options):
    A = spec(*shape, np.linspace(1, 0.1, min(*shape, 12)), dtype)
    f = randqlp.qlp(A, **options)
    g = stored(f)
    assert (repr(g), g.rank()) == (repr(f), f.rank())
    for ours, expected in zip(
        [*g, g.errors, g.singular_values], [*f, f.errors, f.singular_values], strict=True
    ):
        np.testing.assert_array_equal(ours, expected, strict=True)
    np.testing.assert_allclose(g.pinv(), f.pinv(), atol=1e-4)
    if options and min(shape):
        with pytest.raises(ValueError, match="low-rank"):
            g.null_space()
    else:
        assert_orthonormal(np.hstack([f.row_space(), g.null_space()]))
        assert_orthonormal(np.hstack([f.column_space(), g.left_null_space()]))
        assert g.null_space().shape == f.null_space().shape


def test_a_file_of_version_1_opens():
    f = randqlp.load(VERSION_1)
    np.testing.assert_allclose(f.to_array(), np.arange(12).reshape(3, 4), atol=1e-13)
    assert (f.rank(), f.null_space().shape) == (2, (4, 2))


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, failure):
    path = tmp_path / "f.npz"
    path.write_bytes(b"old")

    def fail(stream, **arrays):
        stream.write(b"half")
        raise failure

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(type(failure)):
        randqlp.qlp(np.eye(2)).save(path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"randqlp_format": 2}, "newer randqlp"),
        ({"randqlp_format": None}, "not a saved factorization"),
        ({"Q": None}, "damaged"),
        ({"L": np.ones((3, 3))}, "lower triangular"),
        ({"L": np.eye(2)}, "do not fit"),
        ({"P": np.full((4, 3), np.nan)}, "finite"),
        ({"Q": np.eye(3, dtype=object)}, "pickled"),
        ({"residual": -1.0}, "residual"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, change, message):
    with np.load(VERSION_1) as file:
        fields = {name: value for name, value in ({**file} | change).items() if value is not None}
    np.savez(tmp_path / "f.npz", **fields)
    with pytest.raises(ValueError, match=message):
        randqlp.load(tmp_path / "f.npz")


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    whole, path, refused = VERSION_1.read_bytes(), tmp_path / "f.npz", 0
    expected = randqlp.load(VERSION_1).to_array()
    for at in range(0, len(whole), 3):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            try:
                f = randqlp.load(path)
            except ValueError as error:
                refused += "f.npz" in str(error)
            else:
                np.testing.assert_array_equal(f.to_array(), expected)
    assert refused > len(whole) / 3
