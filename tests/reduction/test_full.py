"""The full QLP of a matrix that is reduced first."""

import numpy as np
import pytest

from randqlp import qlp

from helpers import DTYPES, assert_qlp, gaussian, spec


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("digits", [0, 0.1, 0.3, 0.42, 0.5, 1])
def test_a_tall_matrix_is_as_accurate_at_any_condition_number(digits, wide, dtype):
    """One pass of CholeskyQR serves the first few, and the others fall back."""
    eps = np.finfo(dtype).eps
    A = spec(1500, 40, np.geomspace(1, float(eps) ** digits, 40), dtype)
    A = (A * np.geomspace(1, 1e-3, 40).astype(A.real.dtype)).T if wide else A
    given = A.copy("K")
    Q, L, P = f = qlp(given)
    np.testing.assert_array_equal(given, A)
    assert_qlp(A, f)
    # A sum of m terms is off by sqrt(m) eps if the BLAS adds them in one run, and MKL's runs are
    # longer than OpenBLAS's.
    assert np.linalg.norm(A - Q @ L @ P.conj().T) <= 1500**0.5 * eps * np.linalg.norm(A)
    # CholeskyQR is taken up to a condition number of 10, and is orthonormal to its square.
    for basis in Q, P:
        assert np.linalg.norm(basis.conj().T @ basis - np.eye(40), 2) <= 100 * eps


@pytest.mark.parametrize("wide", [False, True])
def test_a_tall_result_keeps_its_own_copy_and_has_both_null_spaces(wide):
    A = gaussian(*(900, 40)[:: -1 if wide else 1], complex)
    f = qlp(given := A.copy())
    given[:] = 0
    assert_qlp(A, f)
    N = f.null_space() if wide else f.left_null_space()
    assert N.shape == (900, 860)
    assert abs((A if wide else A.conj().T) @ N).max() < 1e-12
    np.testing.assert_allclose(f.solve(A[:, 0]), np.linalg.lstsq(A, A[:, 0])[0], atol=1e-12)
