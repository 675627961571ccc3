"""Custom operations that tell PyTorch how to differentiate a result, and how to batch it."""

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import forward_ad

from randqlp._support import private
from randqlp._support.types import Array


class Unbatched(torch.autograd.Function):  # type: ignore[misc]
    """Calls a function of a constant outside `torch.vmap`, with the batch as leading axes."""

    @staticmethod
    def forward(x: Array, f: Callable[[Array], Array]) -> Array:
        return f(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Array) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(_info: Any, axes: Any, x: Array, f: Callable[[Array], Array]) -> tuple[Array, None]:
        return Unbatched.apply(x.movedim(axes[0], 0), f), None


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
        equation = ctx.equation
        y, *inputs = ctx.saved_tensors

        def transposed(z: Array, gradient: Array, y: Array, *inputs: Array) -> Array:
            return torch.func.vjp(lambda y: equation(y, *inputs), y)[1](z)[0] - gradient

        z = Root.apply(ctx.solve(gradient), transposed, ctx.solve, gradient, y, *inputs)
        wanted = {i: x for i, x in enumerate(inputs) if ctx.needs_input_grad[3 + i]}

        def varied(some: dict[int, Array]) -> Array:
            return equation(y, *(some.get(i, x) for i, x in enumerate(inputs)))

        (cotangent,) = torch.func.vjp(varied, wanted)[1](-z)
        return None, None, None, *map(cotangent.get, range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, _y: Any, _equation: Any, _solve: Any, *tangents: Array) -> Array:
        equation = ctx.equation

        def linearized(z: Array, change: Array, y: Array, *inputs: Array) -> Array:
            return _pushed(lambda y: equation(y, *inputs), [y], [z]) + change

        # PyTorch turns forward mode off in here, which would make an outer derivative zero.
        with private.get("forward mode")(True):
            y, *inputs = map(_primal, ctx.saved_tensors)
            change = _pushed(lambda *inputs: equation(y, *inputs), inputs, tangents)
            return Root.apply(-ctx.solve(change), linearized, ctx.solve, change, y, *inputs)


def _primal(x: Array) -> Array:
    """`x` without the tangent that is being worked on. PyTorch cannot unpack it under vmap."""
    if not private.get("is batched")(x):
        return forward_ad.unpack_dual(x).primal
    place = private.get("batch axis")(x), private.get("batch level")(x)
    return private.get("rebatch")(_primal(private.get("unwrap")(x)), *place)


def _pushed(f: Callable[..., Array], inputs: Any, tangents: Any) -> Array:
    """A derivative in forward mode, by two in reverse: forward mode cannot be nested."""
    output, pull = torch.func.vjp(f, *inputs)
    return torch.func.vjp(pull, torch.zeros_like(output))[1](tuple(tangents))[0]
