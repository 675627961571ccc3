"""Forward plus backward in PyTorch on the CPU, against torch.linalg."""

from collections.abc import Callable
from typing import Any

import torch

import randqlp
from randqlp import linalg

import harness
from harness import gaussian, race, report


def _low_rank(U: Any, S: Any, Vh: Any) -> Any:
    return (U[:, :20] * S[:20]) @ Vh[:20]


PAIRS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "lstsq": (
        lambda a, b: linalg.lstsq(a, b)[0],
        lambda a, b: torch.linalg.lstsq(a, b, driver="gelsd").solution,
    ),
    "pinv": (lambda a, b: linalg.pinv(a), lambda a, b: torch.linalg.pinv(a)),
    "svd(rank=20)": (
        lambda a, b: _low_rank(*randqlp.svd(a, rank=20)),
        lambda a, b: _low_rank(*torch.linalg.svd(a, full_matrices=False)),
    ),
}


def both_ways() -> None:
    """Column j is scaled by 1/j."""
    for m, n, rank in (100, 100, 100), (1500, 1500, 1500), (1500, 1500, 1450), (20_000, 200, 200):
        A = torch.from_numpy(gaussian(m, n)) / torch.arange(1, n + 1)
        A[:, rank:] = A[:, : n - rank] / n
        a, b = A.requires_grad_(), torch.from_numpy(gaussian(m, 1))
        for name, pair in PAIRS.items():
            calls = {
                who: lambda f=f, a=a, b=b: torch.autograd.grad(f(a, b).square().sum(), a)
                for who, f in zip(("ours", "PyTorch"), pair, strict=True)
            }
            calls["ours"]()  # the first call imports torch.func
            report(f"gradient of {name}, {m} x {n}" + f", rank {rank}" * (rank < n), race(calls))


if __name__ == "__main__":
    harness.main(__doc__, [both_ways])
