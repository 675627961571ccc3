"""What PyTorch, JAX and CuPy offer beyond the array API standard."""

import functools
from typing import Any

import array_api_compat
import numpy as np

from randqlp._backends import dense
from randqlp._backends.algebra import Algebra
from randqlp._backends.numpy_algebra import NumpyAlgebra
from randqlp._backends.operand import Operand
from randqlp._backends.portable import OnDevice, PortableAlgebra
from randqlp._support.types import Array, NDArray


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


class TorchAlgebra(PortableAlgebra):
    """Tensors on a GPU, or ones that need a gradient."""

    def host(self, x: Array) -> NDArray:
        return np.array(x.detach().tolist(), np.float64)

    def to_numpy(self, x: Array) -> NDArray:
        return np.asarray(x.numpy(force=True))

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        import torch

        generator = torch.Generator(self.device).manual_seed(_seed(rng))
        block = torch.randn((rows, columns), dtype=dtype, device=self.device, generator=generator)
        return block / max(rows, 1) ** 0.5

    def span(self, y: Array) -> Array:
        import torch

        rows, columns = y.shape
        factors, pivots, _ = torch.linalg.lu_factor_ex(self.conditioned(y)[0])
        lower = factors.tril(-1) + torch.eye(rows, columns, dtype=y.dtype, device=y.device)
        # Unpacking all the pivots would make a rows x rows matrix. Only these rows move.
        first = torch.arange(columns, device=y.device)
        moved, slots = torch.cat([first, pivots - 1]).unique(return_inverse=True)
        shape = torch.empty((len(moved), columns), device=y.device)
        swaps = torch.lu_unpack(shape, slots[columns:].int() + 1, unpack_data=False)[0]
        return lower.index_copy(0, moved, lower[moved[swaps.argmax(dim=1)]])

    def complement(self, q: Array, start: int, stop: int) -> Array:
        # The complete QR has no gradient, but the projection onto the complement has.
        rest = super().complement(q.detach(), start, stop)
        return rest - q @ self.inner(q, rest) if q.requires_grad else rest

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        import torch

        return torch.linalg.solve_triangular(t, b, upper=not lower)


class HostTensors(NumpyAlgebra):
    """CPU tensors that need no gradient. They share their memory with NumPy arrays."""

    def accept(self, x: Any, name: str, dtype: Any) -> Array:
        if array_api_compat.is_torch_array(x):
            if x.requires_grad:
                raise ValueError(
                    f"{name} needs a gradient, but the matrix was factored without one. "
                    f"Call requires_grad_() on the matrix before qlp, or pass {name}.detach()."
                )
            x = self.adopt(x)
        return super().accept(x, name, dtype)

    def adopt(self, x: Array) -> Array:
        if x.is_floating_point() and x.element_size() < 4:
            x = x.float()
        return x.detach().resolve_conj().resolve_neg().numpy()

    def publish(self, x: Array) -> Array:
        import torch

        return torch.from_numpy(x if min(x.strides, default=0) >= 0 else x.copy())


class JaxAlgebra(PortableAlgebra):
    """JAX arrays, traced or not. JAX puts new arrays on the device of those that they meet."""

    has_pytrees = True

    def __init__(self, like: Array) -> None:
        super().__init__(like)
        self.device = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxAlgebra)

    def __hash__(self) -> int:
        return hash(JaxAlgebra)

    def is_known(self, x: Array) -> bool:
        import jax

        return not isinstance(jax.lax.stop_gradient(x), jax.core.Tracer)

    def host(self, x: Array) -> NDArray:
        if not self.is_known(x):
            raise TypeError(
                "A rank that depends on the values cannot be decided under jax.jit or jax.vmap. "
                "There, use qlp(a) or qlp(a, rank=k), and their factors."
            )
        import jax

        return np.array(jax.lax.stop_gradient(x).tolist(), np.float64)

    def to_numpy(self, x: Array) -> NDArray:
        return np.asarray(x)

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        import jax

        block = jax.random.normal(jax.random.key(_seed(rng)), (rows, columns), dtype)
        return block / max(rows, 1) ** 0.5

    def span(self, y: Array) -> Array:
        import jax

        factors, _, order = jax.lax.linalg.lu(self.conditioned(y)[0])
        lower = self.xp.tril(factors, -1) + self.xp.eye(*y.shape, dtype=y.dtype)
        return lower[self.xp.argsort(order)]

    def complement(self, q: Array, start: int, stop: int) -> Array:
        import jax

        rest = super().complement(jax.lax.stop_gradient(q), start, stop)
        return rest - q @ self.inner(q, rest)

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        import jax.scipy.linalg

        return jax.scipy.linalg.solve_triangular(t, b, lower=lower)


class CupyAlgebra(PortableAlgebra):
    """CuPy arrays."""

    def host(self, x: Array) -> NDArray:
        return np.array(x.tolist(), np.float64)

    def to_numpy(self, x: Array) -> NDArray:
        return np.asarray(x.get())

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        import cupy

        with self.device:
            draw = functools.partial(
                cupy.random.default_rng(_seed(rng)).standard_normal,
                (rows, columns),
                dtype=self.real_dtype(dtype),
            )
            block = draw() + 1j * draw() if self.is_complex(dtype) else draw()
            return self.cast(block / max(rows, 1) ** 0.5, dtype)

    def span(self, y: Array) -> Array:
        import cupyx.scipy.linalg

        return cupyx.scipy.linalg.lu(self.conditioned(y)[0], permute_l=True, check_finite=False)[0]

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        import cupyx.scipy.linalg

        return cupyx.scipy.linalg.solve_triangular(t, b, lower=lower) if b.size else b


def _is_plain_cpu_tensor(a: Array) -> bool:
    """Whether NumPy can see the tensor's memory, and no derivative is being taken."""
    import torch

    if a.device.type != "cpu" or (a.requires_grad and torch.is_grad_enabled()):
        return False
    try:
        a.data_ptr()  # the tensors of torch.func's transforms have no memory of their own
    except RuntimeError:
        return False
    return torch.autograd.forward_ad.unpack_dual(a).tangent is None


def portable_algebra(a: Array) -> PortableAlgebra:
    """The algebra that keeps to the library's own operations."""
    if array_api_compat.is_torch_array(a):
        return TorchAlgebra(a)
    if array_api_compat.is_jax_array(a):
        return JaxAlgebra(a)
    if array_api_compat.is_cupy_array(a):
        return CupyAlgebra(a)
    return PortableAlgebra(a)


def algebra_of(a: Array) -> Algebra:
    """The fastest algebra that serves this array."""
    if array_api_compat.is_torch_array(a):
        if a.is_sparse or "sparse" in str(a.layout):
            raise TypeError(
                "Sparse tensors are not supported. Pass a SciPy sparse array, or a.to_dense()."
            )
        if _is_plain_cpu_tensor(a):
            return HostTensors()
    return portable_algebra(a)


def operand(a: Array, *, overwrite: bool, check_finite: bool) -> Operand:
    """Wrap an array of another library for the routes."""
    algebra = algebra_of(a)
    if isinstance(algebra, PortableAlgebra):
        return OnDevice(a, algebra, check_finite=check_finite)
    A = dense.from_array(algebra.adopt(a), disposable=overwrite)
    A.algebra = algebra
    return A
