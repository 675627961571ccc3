"""The tall-skinny matrices and the stacks that real programs bring."""

import functools
from collections.abc import Callable

import numpy as np

from harness import gaussian, options

#: The option of the scripts that use the flow.
FLOW = {"help": "a .npy file of 12288 x 599 snapshots, in place of the simulated ones"}


def measured(m: int, n: int) -> np.ndarray:
    """200 factors that fall as i^-0.8, over a floor of noise, as spectra and images have."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((m, 200)) * np.arange(1, 201) ** -0.8
    return factors @ rng.standard_normal((200, n)) + 0.05 * rng.standard_normal((m, n))


def with_values(m: int, n: int, s: np.ndarray, dtype: str = "f8") -> np.ndarray:
    U, V = (np.linalg.qr(gaussian(rows, len(s), dtype, seed)).Q for seed, rows in enumerate((m, n)))
    return (U * s) @ V.conj().T


def pulse(m: int = 20_000, n: int = 500) -> np.ndarray:
    """A Gaussian of width 0.02 that moves from 0.2 to 0.8, with a column for each time."""
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0.2, 0.8, n)) / 0.02) ** 2))


@functools.cache
def flow() -> np.ndarray:
    """Snapshots of a chaotic flow: here the Kuramoto-Sivashinsky equation, its slope and curvature.

    u_t = -u u_x - u_xx - u_xxxx is stepped in Fourier space, with the linear part taken exactly.
    """
    if getattr(options, "flow", None):
        return np.load(options.flow)
    points, step = 4096, 0.05
    k = np.fft.rfftfreq(points, 400 / points) * 2 * np.pi
    growth, columns = np.exp(step * (k**2 - k**4)), []
    u = np.fft.rfft(0.1 * gaussian(1, points)[0])
    for i in range(2000 + 10 * 599):
        u = growth * (u - 0.5j * step * k * np.fft.rfft(np.fft.irfft(u) ** 2))
        if i >= 2000 and i % 10 == 0:
            columns.append(np.fft.irfft(u * (1j * k) ** np.arange(3)[:, None]).ravel())
    return np.array(columns).T.copy()


@functools.cache
def cube() -> np.ndarray:
    """The Indian Pines hyperspectral image, 145 x 145 x 200, which ships with tensorly."""
    import tensorly.datasets

    return np.ascontiguousarray(tensorly.datasets.load_indian_pines().tensor, float)


TALL: dict[str, Callable[[], np.ndarray]] = {
    "pulse, 20000 x 500": pulse,
    "rank 73, 10000 x 306": lambda: gaussian(10_000, 73) @ gaussian(73, 306, seed=1),
    "values to 1e-16, 50000 x 200": lambda: with_values(50_000, 200, np.geomspace(1, 1e-16, 200)),
    "flow, 12288 x 599": flow,
    "Gaussian, 100000 x 200": lambda: gaussian(100_000, 200),
    "cube, 145 x 29000": lambda: cube().reshape(145, -1),
}

STACKS = (100_000, 3, 3), (10_000, 65, 7), (500, 100, 30)
