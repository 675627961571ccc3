"""LU with partial pivoting, in place, as a graph of tasks that can give up early.

``P A = L U``, as LAPACK's `getrf` packs it.
"""

from collections.abc import Callable

import numpy as np

from randqlp._kernels import lapack, scheduler, tiling
from randqlp._support.types import NDArray


def lu(
    a: NDArray, load: Callable[[NDArray, slice], object], give_up: Callable[[NDArray], bool]
) -> NDArray | None:
    """Put an LU into the square column-major `a`, and return LAPACK's row exchanges.

    ``load(part, columns)`` writes those columns of the matrix into `part`, once they are needed.
    `give_up` sees the factors of each leading block, except the whole. If it says so, the result
    is None. The first columns are finished before the others are touched, so that costs little.
    """
    n = len(a)
    exchanges = dict[int, NDArray]()
    is_hopeless = False
    blocks = tiling.by_width(n, tiling.elimination(n))

    def task(k: int, j: int) -> None:
        nonlocal is_hopeless
        if is_hopeless:
            return
        K = blocks[k]
        panel = a[K.start :, K]
        part = a[K.start :, blocks[j]]
        width = K.stop - K.start
        if k == 0:
            load(part, blocks[j])
        if j == k:
            exchanges[k] = lapack.getrf(panel)
            is_hopeless = K.stop < n and give_up(a[: K.stop, : K.stop])
            return
        lapack.laswp(part, exchanges[k])
        L = panel[:width]
        lapack.triangle_times(L, part[:width], lower=True, adjoint=False, inverse=True, unit=True)
        lapack.gemm(panel[width:], part[:width], part[width:], -1)

    def exchange_below(j: int) -> None:
        lapack.laswp(a[blocks[j].stop :, blocks[j]], order[blocks[j].stop :] - blocks[j].stop)

    count = len(blocks)
    scheduler.run_panels(task, count, count, flops=n**3 * 2 / 3, lead=count * 5 // 8)
    if is_hopeless:
        return None
    order = np.concatenate([exchanges[k] + K.start for k, K in enumerate(blocks)])
    scheduler.run(exchange_below, range(len(blocks) - 1), flops=30 * n * n)
    return order - 1
