import functools
import itertools

import numpy as np
import pytest
import scipy.linalg

from randqlp import baselines, gallery
from randqlp.baselines import _qdwh

from helpers import DTYPES, SYNTHETIC, assert_reconstructs, hard_matrices, named, spec

METHODS = {name: getattr(baselines, name) for name in baselines.__all__}
METHODS["rand_utv"] = functools.partial(baselines.rand_utv, block_size=4, power_iterations=1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_residual_and_orthogonality(name, dtype, monkeypatch):
    monkeypatch.setattr(_qdwh, "_SMALL_BLOCK", 4)
    for m, n in itertools.product([0, 1, 2, 5, 50], repeat=2):
        for A in hard_matrices(m, n, dtype).values():
            before = A.copy()
            U, T, V = METHODS[name](A)
            assert U.dtype == T.dtype == V.dtype == dtype
            assert_reconstructs(before, U, T, V)
            np.testing.assert_array_equal(A, before)


@pytest.mark.parametrize("name", baselines.__all__)
@pytest.mark.parametrize("matrix", ["mcca.mat", "n3c5-b3.mat", "Erdos971.mat", "lp_e226.mtx"])
def test_real_matrices(name, matrix):
    A = named(matrix)[0]
    assert_reconstructs(A, *getattr(baselines, name)(A))


@pytest.mark.parametrize("name", ["svd", "qdwh_svd"])
@pytest.mark.parametrize("s", [np.geomspace(1, 1e-14, 200), np.repeat([2.0, 1, 0], [70, 70, 60])])
def test_an_svd_reveals_the_singular_values(name, s):
    np.testing.assert_allclose(METHODS[name](spec(230, 200, s, complex))[1], np.diag(s), atol=1e-13)


def test_qdwh_leaves_only_small_blocks_to_lapack(monkeypatch):
    sizes, original = [], scipy.linalg.eigh
    monkeypatch.setattr(
        scipy.linalg, "eigh", lambda H, **o: sizes.append(len(H)) or original(H, **o)
    )
    monkeypatch.setattr(scipy.linalg, "svd", None)
    baselines.qdwh_svd(gallery.uniform(300))
    assert sum(sizes) == 300
    assert max(sizes) <= 64


@pytest.mark.parametrize(
    ("name", "triangle", "error"),
    [
        ("cpqr", np.triu, 0.7),
        ("pivoted_qlp", np.tril, 0.1),
        ("literal_qlp", np.tril, 0.1),
        ("rand_utv", np.triu, 0.1),
    ],
)
def test_a_triangle_reveals_a_gap_and_follows_the_spectrum(name, triangle, error):
    A = gallery.low_rank_plus_noise(200, noise=1e-4)
    T = METHODS[name](A)[1]
    np.testing.assert_array_equal(T, triangle(T))
    diagonal = abs(T.diagonal())
    assert np.argmax(diagonal[:-1] / diagonal[1:]) + 1 == 40
    assert np.median(abs(diagonal / scipy.linalg.svdvals(A) - 1)) < error


def test_pivoted_qr_misses_kahans_smallest_value_and_qlp_finds_it():
    A = gallery.kahan(60)
    smallest = scipy.linalg.svdvals(A)[-1]
    assert abs(baselines.cpqr(A)[1][-1, -1]) > 1e6 * smallest
    assert abs(baselines.pivoted_qlp(A)[1][-1, -1]) == pytest.approx(smallest, rel=0.5)


def test_rand_utv_gains_from_power_iterations_and_oversampling():
    A = gallery.fast_decay(200)

    def error(**options):
        diagonal = baselines.rand_utv(A, block_size=20, **options)[1].diagonal()
        return abs(diagonal * np.arange(1, 201) ** 2 - 1).mean()

    assert error(power_iterations=2) < error(oversample=20) < error(oversample=0)


@pytest.mark.parametrize("name", METHODS)
def test_bad_input(name):
    with pytest.raises(ValueError, match="row 0, column 1"):
        METHODS[name]([[1, np.nan]])


@pytest.mark.medium
def test_the_gallery_has_the_papers_spectra():
    noisy, fast, s_shaped, slow = (named(name)[1] for name in SYNTHETIC)
    i = np.arange(1, 1001)
    np.testing.assert_allclose(fast, 1 / i**2, atol=1e-14)
    np.testing.assert_allclose(s_shaped, 0.01 + 0.99 / (1 + np.exp((i - 200) / 20)))
    np.testing.assert_allclose(slow, np.r_[np.ones(100), 1 / i[1:901]])
    np.testing.assert_allclose(noisy[:200], np.linspace(1, 0, 1000)[:200], atol=0.04)
    assert 0.03 < noisy[200] < 0.04


@pytest.mark.parametrize("name", gallery.__all__)
@pytest.mark.parametrize("n", [0, 1, 7])
def test_the_gallery_at_any_order(name, n):
    points = int(n**0.5) ** 2
    shapes = {
        "snapshots": (3 * n, n // 2),
        "fixed_effects": (10 * n, 5),
        "grid_laplacian": (points,) * 2,
    }
    assert getattr(gallery, name)(n).shape == shapes.get(name, (n, n))
