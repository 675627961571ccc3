"""What PyTorch offers beyond the array API standard."""

from typing import Any

import array_api_compat
import numpy as np
import torch

from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import NumpyAlgebra
from randqlp._algebras.portable import PortableAlgebra
from randqlp._support.types import Array, NDArray


class TorchAlgebra(PortableAlgebra):
    """Tensors on a GPU, or ones that need a gradient."""

    def fastest(self, a: Array) -> Algebra:
        return self.on_host(a) or self

    def on_host(self, *arrays: Array) -> Algebra | None:
        return HostTensors() if all(is_plain(a) for a in arrays if torch.is_tensor(a)) else None

    def is_traced(self, x: Array) -> bool:
        return torch.is_tensor(x) and _is_traced(x)

    def host(self, x: Array) -> NDArray:
        return super().host(x.detach())

    def to_numpy(self, x: Array) -> NDArray:
        return np.asarray(x.numpy(force=True))

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        generator = torch.Generator(self.device).manual_seed(int(rng.integers(2**31)))
        block = torch.randn((rows, columns), dtype=dtype, device=self.device, generator=generator)
        return block / max(rows, 1) ** 0.5

    def well_conditioned(self, y: Array) -> Array:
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
        x = np.asarray(x)
        return torch.from_numpy(x if min(x.strides, default=0) >= 0 else x.copy())


def is_plain(a: Array) -> bool:
    """Whether NumPy can see the tensor's memory, and no derivative is being taken."""
    if "sparse" in str(a.layout):
        raise TypeError(
            "Sparse tensors are not supported. Pass a SciPy sparse array, or a.to_dense()."
        )
    return a.device.type == "cpu" and not _is_traced(a)


def _is_traced(a: Array) -> bool:
    if a.requires_grad and torch.is_grad_enabled():
        return True
    try:
        a.data_ptr()  # the tensors of torch.func's transforms have no memory of their own
    except RuntimeError:
        return True
    return torch.autograd.forward_ad.unpack_dual(a).tangent is not None
