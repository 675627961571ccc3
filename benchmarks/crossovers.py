"""The crossovers and block sizes that the library runs with, and the tiles that follow here."""

import dataclasses

from randqlp._kernels import scheduler, tiling
from randqlp._support.tuning import tuning

import harness


def table() -> None:
    """Every value of the tuning file."""
    for name, value in dataclasses.asdict(tuning).items():
        print(f"{name:<26} {value}")


def tiles() -> None:
    """The columns in one task, by the order of the matrix, under the present thread limit."""
    print(f"{scheduler.limit()} threads")
    for n in 300, 1000, 2000, 4000, 10_000:
        sizes = tiling.dense(n).tile, tiling.elimination(n), tiling.cholesky(n)
        print("n = {}: QR {}, LU {}, Cholesky {}".format(n, *sizes))


if __name__ == "__main__":
    harness.main(__doc__, [table, tiles])
