"""The stages of `linalg`. Each proves the rank, or hands the matrix on to the next.

A stage is tried only where it is likely to succeed, or costs little beside the SVD.
"""

import numpy as np

from randqlp._algebras.numpy import NUMPY
from randqlp._factors import proof, record
from randqlp._factors import rank as ranks
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.solver import Solver
from randqlp._factors.split import Split
from randqlp._full import gram, lu, sketched, sweeps
from randqlp._full.dense import Dense
from randqlp._full.exact import Exact
from randqlp._full.reduced import Reduced
from randqlp._kernels import arrays
from randqlp._support import checks
from randqlp._support.types import NDArray, Seed

# The short side from which each stage beats the SVD by enough to pay for its failures.
_DIRECT_FROM, _SKETCH_FROM, _QR_FROM = 16, 300, 800

# Below _DIRECT_FROM, it takes more entries than this for Cholesky to be the quicker.
_FEW_ENTRIES = 512

# Our QR beats the one inside LAPACK's SVD from this many entries.
_REDUCE_FROM = 2**16

# A fall by this factor within so many pivots suggests a gap in the spectrum.
_FALL, _WITHIN = 10.0, 32

# Below this size a QR that fails costs a third of the SVD, so it waits for a clearer sign.
_QR_IS_CHEAP, _CLEAR_FALL = 2500, 1000.0


def is_tiny(m: int, n: int) -> bool:
    """Whether nothing is quicker than the SVD."""
    return min(m, n) < _DIRECT_FROM and m * n <= _FEW_ENTRIES


def settle(A: Dense, cutoff: Cutoff, rng: Seed, *, bases: bool = True) -> Solver:
    """A solver for a matrix that is not empty. Without `bases`, only its rank is good."""
    (m, n), size = A.shape, min(A.shape)
    if is_tiny(m, n) or not proof.is_safe(A.norm(), A.eps):
        return Exact(A, cutoff)

    # Low rank: a sketch.
    solver: Solver | None = None
    fall = 0.0
    if size >= _SKETCH_FROM:
        pivots = sketched.strip_pivots(A)
        guess = int(np.count_nonzero(pivots > cutoff.at(A.norm())))
        if guess < len(pivots) and _steepest_fall(pivots) > _FALL:
            solver = sketched.settle(A, guess, cutoff, checks.generator(rng), bases=bases)

    # Full rank: Cholesky or LU. LU also settles a small null space.
    if solver is None and m != n:
        with A.threads():
            solver = gram.settle(A, cutoff)
    elif solver is None and lu.has_a_chance(A, cutoff):
        with A.threads():
            factors = lu.factor(A.copy())
            fall = _steepest_fall(factors.pivots) if size >= _QR_FROM else 0.0
            solver = lu.settle(A, factors, cutoff, bases=bases)
            del factors
    if solver is not None:
        return solver

    if m != n:
        if m * n < _REDUCE_FROM or (size < _QR_FROM and max(m, n) < 2 * size):
            return Exact(A, cutoff)
        return Reduced(A, lambda R: settle(R, cutoff, rng, bases=bases))

    # A gap at the cutoff: one QR. A narrower gap: the triangular steps. No gap: the SVD.
    if fall > (_FALL if size >= _QR_IS_CHEAP else _CLEAR_FALL):
        solver = _by_qr(A, cutoff, checks.generator(rng), bases)
    return solver or Exact(A, cutoff)


def _steepest_fall(pivots: NDArray) -> float:
    """The largest ratio among nearby pivots. It is a hint at a gap in the spectrum."""
    ordered, reach = np.sort(pivots)[::-1], min(_WITHIN, len(pivots) // 4 + 1)
    with np.errstate(all="ignore"):
        return float(np.fmax.reduce(ordered[:-reach] / ordered[reach:], initial=1.0))


def _by_qr(A: Dense, cutoff: Cutoff, rng: np.random.Generator, bases: bool) -> Split | None:
    a, found = A.copy("C"), None
    if bases:  # one QR leaves the subspaces too rough, so no proof is tried on it
        f = sweeps.mixed_qr(a, A.dtype, arrays.column_norms(a), rng, disposable=True)
    else:
        f = record.unfactored(NUMPY, sweeps.mixed_triangle(a, rng), A.dtype)
        found = ranks.prove(NUMPY, f.T, cutoff)
    if found is None and _steepest_fall(np.abs(f.T.diagonal())) > _FALL:
        if not bases:
            f = record.unfactored(NUMPY, arrays.column_major(f.T), A.dtype)
        f = sweeps.sharpened(f, 1)
        found = ranks.prove(NUMPY, f.T, cutoff)
    return found and Split(f, cutoff, found)
