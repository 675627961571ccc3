"""Stacks of small matrices. NumPy's lstsq takes none, so its pinv times b stands in."""

import functools

import numpy as np
import torch

from randqlp import linalg

import cases
import harness
from harness import gaussian, race, report


def _stack(shape: tuple[int, ...]) -> np.ndarray:
    return gaussian(shape[0] * shape[1], shape[2]).reshape(shape)


def _compare(A: np.ndarray, what: str = "", *, svd: bool = False) -> None:
    b = _stack((*A.shape[:2], 1))
    jobs = {
        "pinv": (lambda: linalg.pinv(A), lambda: np.linalg.pinv(A)),
        "lstsq": (lambda: linalg.lstsq(A, b), lambda: np.linalg.pinv(A) @ b),
        "matrix_rank": (lambda: linalg.matrix_rank(A), lambda: np.linalg.matrix_rank(A)),
    }
    if svd:
        jobs["svd"] = lambda: linalg.svd(A, False), lambda: np.linalg.svd(A, False)
    for job, (ours, theirs) in jobs.items():
        calls = {"ours": ours, "NumPy": theirs}
        if job == "lstsq" and svd:  # without the SVD, which needs full rank
            calls["MKL"] = lambda: torch.linalg.lstsq(torch.from_numpy(A), torch.from_numpy(b))
        report(f"{job}, {' x '.join(map(str, A.shape))}{what}", race(calls))


def full_rank() -> None:
    """Gaussian matrices."""
    for shape in cases.STACKS:
        _compare(_stack(shape), svd=True)


def awkward() -> None:
    """A tenth of the matrices singular; one column times 1000; and half of them singular."""
    for shape in cases.STACKS:
        A = _stack(shape)
        A[::10, :, 0] = A[::10, :, 1]
        _compare(A, ", a tenth singular")
        _compare(_stack(shape) * np.r_[1000, np.ones(shape[2] - 1)], ", one large column")
    for shape in (10_000, 4, 4), (300, 30, 30), (30, 100, 100):
        A = _stack(shape)
        A[::2, :, 0] = A[::2, :, 1]
        _compare(A, ", half singular")


def low_rank() -> None:
    """svd_lowrank of a batch of tensors."""
    a, ways = torch.from_numpy(_stack((500, 20, 12))), {"ours": linalg, "PyTorch": torch}
    calls = {name: functools.partial(module.svd_lowrank, a) for name, module in ways.items()}
    report("svd_lowrank, 500 x 20 x 12", race(calls))


if __name__ == "__main__":
    harness.main(__doc__, [full_rank, awkward, low_rank])
