"""What PyTorch offers beyond the array API standard."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch.autograd import forward_ad

from randqlp._backends.base import Backend
from randqlp._backends.differentiable import Differentiable, Map, warn_if
from randqlp._backends.numpy import NumpyBackend
from randqlp._support.types import Array, NDArray


class _FullPrecision:
    """Turns TF32 and bfloat16 products off. That is global, so the last caller out restores it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._saved: list[tuple[Any, str, Any]] = []

    @staticmethod
    def _lowered() -> list[tuple[Any, str, Any, Any]]:
        """Each setting that is below full precision: its owner, name, value and remedy."""
        backends = torch.backends
        if not hasattr(backends, "fp32_precision"):  # before PyTorch 2.9
            matmul = backends.cuda.matmul
            return [(matmul, "allow_tf32", True, False)] if matmul.allow_tf32 else []
        return [
            (owner, "fp32_precision", value, "ieee")
            for owner in (backends.cuda.matmul, backends.mkldnn.matmul)
            if (value := owner.fp32_precision) not in ("none", "ieee")
        ]

    @property
    def is_needed(self) -> bool:
        return bool(self._saved or self._lowered())

    def __enter__(self) -> None:
        with self._lock:
            self._holders += 1
            for owner, name, value, full in self._lowered():
                self._saved.append((owner, name, value))
                setattr(owner, name, full)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            while self._saved and not self._holders:
                owner, name, value = self._saved.pop()
                if name == "fp32_precision":  # a value that was inherited must be so again
                    setattr(owner, name, "none")
                if getattr(owner, name) != value:
                    setattr(owner, name, value)


_FULL_PRECISION = _FullPrecision()

# Whether the caller of `working` has autocast on, in this thread.
_caller = threading.local()


class TorchBackend(Differentiable):
    """Tensors on a GPU, or ones that need a gradient."""

    def fastest(self, a: Array) -> Backend:
        return self.on_host(a) or self

    def on_host(self, *arrays: Array) -> Backend | None:
        return HostTensors() if all(is_plain(a) for a in arrays if torch.is_tensor(a)) else None

    def is_traced(self, x: Array) -> bool:
        return torch.is_tensor(x) and _is_traced(x)

    def as_sparse(self, a: Array, *others: Any) -> Any:
        if a.layout == torch.strided or a.ndim != 2 or not a.is_cpu:
            return None
        if any(map(self.is_traced, (a, *others))):
            return None
        a = a.to_sparse_coo().coalesce()
        return scipy.sparse.csr_array((a.values().numpy(), tuple(a.indices().numpy())), a.shape)

    def as_dense(self, a: Array) -> Array:
        return a.to_dense()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        kind, before = self.device.type, getattr(_caller, "autocast", False)
        casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        off = torch.autocast(kind, enabled=False) if casting else contextlib.nullcontext()
        _caller.autocast = before or casting
        try:
            with _FULL_PRECISION, off:
                yield
        finally:
            _caller.autocast = before

    def has_double(self) -> bool:
        return bool(self.device.type != "mps")

    def protected(self, x: Array) -> Array:
        lowered = getattr(_caller, "autocast", False) or _FULL_PRECISION.is_needed
        wide = torch.promote_types(x.dtype, torch.float64)
        return x.to(wide) if lowered and self.has_double() else x

    def detached(self, x: Array) -> Array:
        return x.detach() if torch.is_tensor(x) else x

    def lasting(self, constant: Array) -> Array:
        functorch = torch._C._functorch  # noqa: SLF001
        while functorch.is_gradtrackingtensor(constant):
            constant = functorch.get_unwrapped(constant)
        return constant

    def attach(self, value: Array, formula: Array) -> Array:
        return Attached.apply(value, formula.to(value.dtype), lambda _: None)

    def root(self, equation: Callable[..., Array], y: Array, solve: Map, *inputs: Array) -> Array:
        def of_constant(x: Array) -> Array:
            with torch.no_grad():
                return solve(x.detach() if _is_single(x) else x)

        return Root.apply(y, equation, of_constant, *inputs)

    def watch(self, x: Array, doubtful: Array, message: str, affects: Any = None) -> Array:
        def look(derivative: Array) -> None:
            found = doubtful & (affects(derivative) if affects else derivative != 0)
            warn_if(found if _is_single(found) else doubtful, message)

        if _is_single(doubtful) and not doubtful.any():
            return x
        doubtful = self.lasting(doubtful)
        return Attached.apply(x.detach(), x, look)

    def alert(self, condition: Array, message: str) -> None:
        warn_if(condition, message)

    def lu_solver(self, constant: Array) -> Map:
        return functools.partial(
            torch.linalg.lu_solve, *map(self.lasting, torch.linalg.lu_factor(constant))
        )

    def can_steer(self, x: Array) -> bool:
        return _is_single(x)

    def host(self, x: Array) -> NDArray:
        return super().host(x.detach())

    def library_svd(self, a: Array, *, full: bool) -> tuple[Array, Array, Array]:
        a, driver = _for_accurate_svd(a)
        return tuple(x.to(self.device) for x in torch.linalg.svd(a, full, driver=driver))

    def library_svdvals(self, a: Array) -> Array:
        a, driver = _for_accurate_svd(a)
        return torch.linalg.svdvals(a, driver=driver).to(self.device)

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
        # Each has a slot, and a repeated one its first, so no size depends on the values.
        later = (pivots.long() - 1).sort().values
        moved = torch.cat([first, later])

        def slots(rows: Array) -> Array:
            return torch.where(rows < columns, rows, columns + torch.searchsorted(later, rows))

        shape = torch.empty((len(moved), columns), device=y.device)
        swaps = torch.lu_unpack(shape, slots(pivots.long() - 1).int() + 1, unpack_data=False)[0]
        order = torch.arange(rows, device=y.device)
        return lower[order.index_copy(0, moved, moved[swaps.argmax(dim=1)[slots(moved)]])]

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        return torch.linalg.solve_triangular(t, b, upper=not lower)


class HostTensors(NumpyBackend):
    """CPU tensors that need no gradient. They share their memory with NumPy arrays."""

    def for_derivatives(self, x: Array) -> Backend | None:
        return TorchBackend(x) if torch.is_tensor(x) and _is_traced(x) else None

    def accept(self, x: Any, name: str, dtype: Any) -> Array:
        return super().accept(self.adopt(x) if torch.is_tensor(x) else x, name, dtype)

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


def _for_accurate_svd(a: Array) -> tuple[Array, str | None]:
    """CUDA's default, a Jacobi method, and that of Apple's MPS can miss small singular values."""
    if a.device.type == "mps":
        return a.cpu(), None
    return a, "gesvd" if a.is_cuda and torch.version.cuda else None


def _is_single(x: Array) -> bool:
    """Whether `x` stands for one tensor, and not for a batch of them under vmap."""
    try:
        bool(x.sum() != 0)
    except RuntimeError:
        return False
    return True


def _is_traced(a: Array) -> bool:
    if a.requires_grad and torch.is_grad_enabled():
        return True
    try:
        a.detach().data_ptr()  # the tensors of torch.func's transforms have no memory of their own
    except RuntimeError:
        return True
    return torch.autograd.forward_ad.unpack_dual(a).tangent is not None


class _Passing(torch.autograd.Function):  # type: ignore[misc]
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Array, *others: Any) -> Array:
        return value.clone()


class Attached(_Passing):
    """Takes a value, the formula for its derivatives, and what to call on each of those."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Array) -> None:
        ctx.look = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> tuple[None, Array, None]:
        ctx.look(gradient)
        return None, gradient, None

    @staticmethod
    def jvp(ctx: Any, _value: Any, tangent: Array, _look: Any) -> Array:
        ctx.look(tangent)
        return tangent


class Root(_Passing):
    """Takes the root, the equation, the solver and the inputs. A derivative is a root in turn."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Array) -> None:
        _, ctx.equation, ctx.solve, *rest = inputs
        ctx.save_for_backward(output, *rest)
        ctx.save_for_forward(output, *rest)

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> tuple[Any, ...]:
        (y, *inputs), equation = ctx.saved_tensors, ctx.equation

        def transposed(z: Array, gradient: Array, y: Array, *inputs: Array) -> Array:
            return torch.func.vjp(lambda y: equation(y, *inputs), y)[1](z)[0] - gradient

        z = Root.apply(ctx.solve(gradient), transposed, ctx.solve, gradient, y, *inputs)
        wanted = {i: x for i, x in enumerate(inputs) if ctx.needs_input_grad[3 + i]}

        def varied(some: dict[int, Array]) -> Array:
            return equation(y, *(some.get(i, x) for i, x in enumerate(inputs)))

        (found,) = torch.func.vjp(varied, wanted)[1](-z)
        return None, None, None, *map(found.get, range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, _y: Any, _equation: Any, _solve: Any, *tangents: Array) -> Array:
        equation = ctx.equation

        def linearized(z: Array, change: Array, y: Array, *inputs: Array) -> Array:
            return _pushed(lambda y: equation(y, *inputs), [y], [z]) + change

        # PyTorch turns forward mode off in here, which would make an outer derivative zero.
        with forward_ad._set_fwd_grad_enabled(True):  # noqa: SLF001
            y, *inputs = map(_primal, ctx.saved_tensors)
            change = _pushed(lambda *inputs: equation(y, *inputs), inputs, tangents)
            return Root.apply(-ctx.solve(change), linearized, ctx.solve, change, y, *inputs)


def _primal(x: Array) -> Array:
    """`x` without the tangent that is being worked on. PyTorch cannot unpack it under vmap."""
    functorch = torch._C._functorch  # noqa: SLF001
    if not functorch.is_batchedtensor(x):
        return forward_ad.unpack_dual(x).primal
    place = functorch.maybe_get_bdim(x), functorch.maybe_get_level(x)
    return functorch._add_batch_dim(_primal(functorch.get_unwrapped(x)), *place)  # noqa: SLF001


def _pushed(f: Callable[..., Array], inputs: Any, tangents: Any) -> Array:
    """A derivative in forward mode, by two in reverse: forward mode cannot be nested."""
    output, pull = torch.func.vjp(f, *inputs)
    return torch.func.vjp(pull, torch.zeros_like(output))[1](tuple(tangents))[0]
