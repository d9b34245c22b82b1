"""Operators built from others."""

from typing import Any

import torch
from torch import Tensor

from ..core.tensors import working_dtype
from .adapters import as_operator
from .base import Operator
from .norms import MAX_EXACT_NORM_PRODUCTS, exact_column_norms
from .stored import Dense


class _Composite(Operator):
    """An operator that takes its dtype and device from the operators that it is made of."""

    def __init__(self, parts: list[Operator], shape: tuple[int, int]) -> None:
        if any(isinstance(part, Dense) and part.matrix.ndim > 2 for part in parts):
            raise ValueError("a batch of matrices cannot be combined with other operators")
        self._parts = parts
        dtypes = [part.dtype for part in parts if part.dtype is not None]
        super().__init__(
            shape,
            working_dtype(dtypes) if dtypes else None,
            is_complex=any(part.is_complex for part in parts),
            device=self._device_now(),
        )
        self._real_unknowns = any(part._real_unknowns for part in parts)

    def _device_now(self) -> torch.device | None:
        return next((part.device for part in self._parts if part.device is not None), None)


class Product(_Composite):
    """`left @ right`, which maps x to left(right(x)), such as a sampling times a basis."""

    def __init__(self, left: Any, right: Any) -> None:
        if not isinstance(right, Operator) and getattr(right, "ndim", 2) == 1:
            raise ValueError("`@` joins two operators; to apply A to a vector, write A(x)")
        left, right = as_operator(left), as_operator(right)
        if left.shape[1] != right.shape[0]:
            raise ValueError(
                f"cannot multiply {left!r} by {right!r}: {left.shape[1]} columns meet "
                f"{right.shape[0]} rows; to apply A to a batch of vectors, write A(x)"
            )
        if left._real_unknowns and right.is_complex and not right._real_unknowns:
            raise ValueError(f"{left!r} takes real numbers, and {right!r} gives complex ones")
        super().__init__([left, right], (left.shape[0], right.shape[1]))

    def _forward(self, x: Tensor) -> Tensor:
        left, right = self._parts
        return left._forward(right._forward(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        left, right = self._parts
        return right._adjoint(left._adjoint(y))

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return self._parts[0]._flat_measurements(y)

    def _measurement_locations(self) -> Tensor | None:
        return self._parts[0]._measurement_locations()

    def _coil_gains(self, like: Tensor) -> Tensor | None:
        return self._parts[1]._coil_gains(like)


Operator._product = Product  # `base` cannot import this module, which imports it


class SideBySide(_Composite):
    """The dictionary [A1 A2 ...]: x holds the coefficients of each part in turn.

    Args:
        *parts: matrices or operators with the same number of rows.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import DCT, Adjoint, SideBySide
        >>> SideBySide(torch.eye(8), Adjoint(DCT(8))).shape  # spikes and cosines
        (8, 16)
    """

    def __init__(self, *parts: Any) -> None:
        operators = [as_operator(part) for part in parts]
        if len({part.shape[0] for part in operators}) != 1:
            raise ValueError(f"SideBySide needs parts with equally many rows, got {operators}")
        self._widths = [part.shape[1] for part in operators]
        super().__init__(operators, (operators[0].shape[0], sum(self._widths)))

    def _forward(self, x: Tensor) -> Tensor:
        pairs = zip(self._parts, x.split(self._widths, -1), strict=True)
        return torch.stack([part._forward(coefficients) for part, coefficients in pairs]).sum(0)

    def _adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([part._adjoint(y) for part in self._parts], -1)

    @property
    def _has_exact_norms(self) -> bool:
        return all(part._has_exact_norms for part in self._parts)

    def _column_norms(self, like: Tensor) -> Tensor:
        return torch.cat([part._column_norms(like) for part in self._parts])


class Adjoint(_Composite):
    """A^H as an operator. `Adjoint(DCT(n))` is the DCT basis: coefficients in, signal out.

    Args:
        A: any matrix or operator.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import DCT, Adjoint
        >>> Adjoint(DCT(4))(torch.tensor([2.0, 0, 0, 0]))
        tensor([1., 1., 1., 1.])
    """

    def __init__(self, A: Any) -> None:
        operator = as_operator(A)
        if operator._real_unknowns:
            raise ValueError(f"the adjoint of {operator!r} is not linear over the complex numbers")
        super().__init__([operator], (operator.shape[1], operator.shape[0]))

    def _forward(self, x: Tensor) -> Tensor:
        return self._parts[0]._adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._parts[0]._forward(y)


class RealParts(Operator):
    """The real 2m x n operator [Re A; Im A], which stands for a complex A with real unknowns."""

    def __init__(self, operator: Operator) -> None:
        dtype = None if operator.dtype is None else operator.dtype.to_real()
        super().__init__((2 * operator.shape[0], operator.shape[1]), dtype, device=operator.device)
        self._operator = operator

    @property
    def _has_exact_norms(self) -> bool:
        if self._operator._real_unknowns:
            return min(self.shape) <= MAX_EXACT_NORM_PRODUCTS
        return self._operator._has_exact_norms

    def _forward(self, x: Tensor) -> Tensor:
        return stack_real_imag(self._operator._forward(x.to(x.dtype.to_complex())), -1)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._operator._adjoint(torch.complex(*y.chunk(2, -1))).real

    def _column_norms(self, like: Tensor) -> Tensor:
        if self._operator._real_unknowns:  # its own norms would assume complex linearity
            return super()._column_norms(like)
        return self._operator._norms(like.to(like.dtype.to_complex()))


class ExactNorms(_Composite):
    """The same operator, with column norms that are exact whatever they cost."""

    def __init__(self, operator: Operator) -> None:
        super().__init__([operator], operator.shape)

    def _forward(self, x: Tensor) -> Tensor:
        return self._parts[0]._forward(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._parts[0]._adjoint(y)

    def _column_norms(self, like: Tensor) -> Tensor:
        return exact_column_norms(self._forward, self._adjoint, self.shape, like)


def stack_real_imag(values: Tensor, dim: int) -> Tensor:
    """Concatenate the real parts and the imaginary parts along `dim`."""
    imaginary = values.imag if values.is_complex() else 0 * values
    return torch.cat([values.real, imaginary], dim)


def on_real_unknowns(operator: Operator) -> Operator:
    """Return [Re A; Im A], as a stored matrix if A is one."""
    if isinstance(operator, Dense):
        return Dense(stack_real_imag(operator.matrix, -2))
    return RealParts(operator)
