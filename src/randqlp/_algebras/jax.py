"""What JAX offers beyond the array API standard."""

import functools
from typing import Any

import jax
import jax.scipy.linalg
import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import NumpyAlgebra
from randqlp._algebras.portable import PortableAlgebra
from randqlp._support.types import Array, NDArray

# JAX refuses to hear of a type twice.
_register = functools.cache(jax.tree_util.register_pytree_node)


class JaxAlgebra(PortableAlgebra):
    """JAX arrays, traced or not. JAX puts new arrays on the device of those that they meet."""

    def __init__(self, like: Array) -> None:
        super().__init__(like)
        self.device = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxAlgebra)

    def __hash__(self) -> int:
        return hash(JaxAlgebra)

    def register(self, container: type, flatten: Any, unflatten: Any) -> None:
        _register(container, flatten, unflatten)

    def on_host(self, *arrays: Array) -> Algebra | None:
        ours = [a for a in arrays if isinstance(a, jax.Array)]
        if any(map(self.is_traced, ours)):
            return None
        device, *others = set().union(*(a.devices() for a in ours))
        return HostArrays(device) if device.platform == "cpu" and not others else None

    def is_traced(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def is_known(self, x: Array) -> bool:
        return not isinstance(jax.lax.stop_gradient(x), jax.core.Tracer)

    def host(self, x: Array) -> NDArray:
        if not self.is_known(x):
            raise TypeError(
                "A rank that depends on the values cannot be decided under jax.jit or jax.vmap. "
                "There, use qlp(a) or qlp(a, rank=k), and their factors."
            )
        return super().host(jax.lax.stop_gradient(x))

    def to_numpy(self, x: Array) -> NDArray:
        return np.asarray(x)

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        block = jax.random.normal(jax.random.key(int(rng.integers(2**31))), (rows, columns), dtype)
        return block / max(rows, 1) ** 0.5

    def well_conditioned(self, y: Array) -> Array:
        factors, _, order = jax.lax.linalg.lu(self.conditioned(y)[0])
        lower = self.xp.tril(factors, -1) + self.xp.eye(*y.shape, dtype=y.dtype)
        return lower[self.xp.argsort(order)]

    def complement(self, q: Array, start: int, stop: int) -> Array:
        rest = super().complement(jax.lax.stop_gradient(q), start, stop)
        return rest - q @ self.inner(q, rest)

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        return jax.scipy.linalg.solve_triangular(t, b, lower=lower)


class HostArrays(NumpyAlgebra):
    """JAX arrays on the CPU, outside any transformation."""

    def __init__(self, device: Any) -> None:
        self._device = device

    def adopt(self, x: Array) -> Array:
        if jax.numpy.issubdtype(x.dtype, jax.numpy.floating) and x.dtype.itemsize < 4:
            x = x.astype(np.float32)
        return np.asarray(x)

    def publish(self, x: Array) -> Array:
        return jax.device_put(x, self._device)  # in single precision, if JAX is set to that
