"""Operators made from what users already have."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tensors import HOST, as_tensor, seeded_probes, working_dtype
from ..core.transfers import called_anywhere
from .base import Operator
from .stored import Dense, SparseMatrix

_ROUNDING = 1e-4  # of single precision, as a share of a product's largest entry
_COMPLEX_FACTORS = 'give every factor that meets complex numbers dtype="complex128"'


class FunctionPair(Operator):
    """The operator given by `forward(x) = A x` and `adjoint(y) = A^H y`.

    Args:
        forward: takes a (batch, n) tensor to (batch, m).
        adjoint: takes a (batch, m) tensor to (batch, n).
        shape: (m, n).
        dtype: the dtype that the functions work in. Leave it out if they follow their input; give
            a complex one if they turn real input into complex output.
        batched: False if the functions take one vector at a time.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import FunctionPair
        >>> forward, adjoint = lambda x: x.cumsum(1), lambda y: y.flip(1).cumsum(1).flip(1)
        >>> FunctionPair(forward, adjoint, (3, 3))(torch.ones(3))
        tensor([1., 2., 3.])
    """

    _is_ours = False

    def __init__(
        self,
        forward: Callable[[Tensor], Any],
        adjoint: Callable[[Tensor], Any],
        shape: tuple[int, int],
        dtype: torch.dtype | None = None,
        *,
        batched: bool = True,
    ) -> None:
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("FunctionPair takes two functions and then the shape (m, n)")
        super().__init__(shape, dtype)
        self._functions = {"forward": forward, "adjoint": adjoint}
        self._batched = batched

    def _forward(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self, "forward")

    def _adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(y, self, "adjoint")

    def _evaluate(self, vectors: Tensor, name: str) -> Tensor:
        if vectors.is_complex() and self.dtype is not None and not self.is_complex:
            return torch.complex(*(self._evaluate(p, name) for p in (vectors.real, vectors.imag)))
        function = functools.partial(called_anywhere, self._functions[name])
        length = self.shape[name == "adjoint"]
        # Copies, since a user's function may write to its argument or reuse its output buffer.
        rows = vectors.detach().reshape(-1, vectors.shape[-1]).resolve_conj()
        rows = rows.to(working_dtype([self.dtype or rows.dtype]), copy=True)
        if self._batched:
            output = as_tensor(function(rows), name).clone()
        else:
            output = torch.stack([as_tensor(function(row), name).clone() for row in rows])
        if output.shape != (len(rows), length):
            raise ValueError(
                f"{name} turned shape {tuple(rows.shape)} into {tuple(output.shape)}, expected "
                f"{(len(rows), length)}; if it takes one vector at a time, pass batched=False"
            )
        if output.is_complex() and not vectors.is_complex():
            raise ValueError(f"{name} returned complex numbers; give the operator a complex dtype")
        return output.to(vectors.device, vectors.dtype).reshape(*vectors.shape[:-1], length)


class _Linear(torch.autograd.Function):
    """The gradient of a linear map is its adjoint, so the functions may use NumPy."""

    @staticmethod
    def forward(vectors: Tensor, operator: FunctionPair, name: str) -> Tensor:
        return operator._evaluate(vectors, name).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, FunctionPair, str], output: Tensor) -> None:
        _, ctx.operator, ctx.direction = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        opposite = "adjoint" if ctx.direction == "forward" else "forward"
        return _Linear.apply(gradient, ctx.operator, opposite), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Linear.apply(tangent, ctx.operator, ctx.direction)

    @staticmethod
    def vmap(info: Any, dims: Any, vectors: Tensor, *how: Any) -> tuple[Tensor, int]:
        return _Linear.apply(vectors.movedim(dims[0], 0), *how), 0


class _ArrayOperator(FunctionPair):
    """A SciPy or PyLops linear operator, which works on NumPy arrays on the host."""

    _is_real = False  # though its dtype is complex

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        dtype = as_tensor(np.zeros(0, operator.dtype), "A").dtype
        super().__init__(self._matvec, self._rmatvec, operator.shape, dtype, batched=False)
        if self.is_complex:
            with contextlib.suppress(_NoAdjoint):  # which only a solver needs
                self._find_what_is_complex(dtype)

    def _find_what_is_complex(self, dtype: torch.dtype) -> None:
        """By probes: in a product of PyLops's, neither `dtype` nor `clinear` says."""
        like = torch.empty(0, dtype=dtype, device=HOST)
        x, y = (seeded_probes((side,), like, seed) for seed, side in enumerate(self.shape[::-1]))
        try:
            back, turned = self._rmatvec(y).copy(), self._rmatvec(1j * y)
            if abs(turned - 1j * back).max() <= _ROUNDING * abs(back).max():
                return
            cause = "A has complex unknowns but is not linear over the complex numbers"
        except _CannotCast:
            back, cause = None, "A cannot take complex measurements"
        real_x, real_y = x.real.contiguous(), y.real.contiguous()
        drops_imaginary = back is None or _is_real(back)  # and does not conjugate it
        if drops_imaginary and _is_real(self._matvec(real_x)) and _is_real(self._rmatvec(real_y)):
            self.dtype, self.is_complex, self._is_real = dtype.to_real(), False, True
        elif back is not None and _is_real(back):  # such as the FFT of a real signal
            self._real_unknowns = True
        else:
            raise ValueError(
                f"{cause}. If it holds the inverse of a real FFT, or another factor with "
                f"clinear=False, write it for the real and imaginary parts as real unknowns. "
                f"Otherwise, {_COMPLEX_FACTORS}"
            )

    def _matvec(self, x: Tensor) -> Any:
        return self._product_by(self._operator.matvec, x.real if self._real_unknowns else x)

    def _rmatvec(self, y: Tensor) -> Any:
        try:
            return self._product_by(self._operator.rmatvec, y)
        except NotImplementedError:
            raise _NoAdjoint("the solvers need A^H: give the LinearOperator an rmatvec") from None

    def _product_by(self, method: Callable[[np.ndarray], Any], vector: Tensor) -> np.ndarray:
        try:
            product = np.ravel(method(vector.cpu().contiguous().numpy()))
        except TypeError as error:
            if "complex" not in str(error) and "input types" not in str(error):  # NumPy's words
                raise
            message = (
                f"a part of A takes only real numbers, and met complex ones; {_COMPLEX_FACTORS}"
            )
            raise _CannotCast(message) from error
        return product.real if self._is_real else product


class _NoAdjoint(ValueError):
    pass


class _CannotCast(ValueError):
    pass


def _is_real(values: np.ndarray) -> bool:
    return abs(values.imag).max() <= _ROUNDING * abs(values).max()


class Physics(FunctionPair):
    """A linear physics object of deepinv, which works on (batch, channels, ...) tensors."""

    def __init__(self, physics: Any, signal: Tensor) -> None:
        """`signal` is like those that it takes, a batch of one."""
        measured = physics.A(signal)
        if not isinstance(measured, Tensor):
            raise TypeError(f"the physics must give one tensor, got {type(measured).__name__}")
        self._physics, self._grid = physics, tuple(measured.shape[1:])
        self._signal_shape = tuple(signal.shape[1:])
        self._sides = tuple(side for side in self._signal_shape if side > 1) or (1,)
        shape = measured.numel(), signal.numel()
        super().__init__(self._measure, self._return, shape, measured.dtype)

    @classmethod
    def measuring(cls, physics: Any, y: Tensor) -> "Physics":
        """From a batch of its measurements."""
        return cls(physics, physics.A_adjoint(y[:1].to(physics_dtype(physics, y))))

    def _measure(self, x: Tensor) -> Tensor:
        return self._physics.A(x.view(-1, *self._signal_shape)).flatten(1)

    def _return(self, y: Tensor) -> Tensor:
        return self._physics.A_adjoint(y.view(-1, *self._grid)).flatten(1)

    def _flat_measurements(self, y: Tensor) -> Tensor:
        return y.flatten(1) if y.shape[1:] == self._grid else y


def physics_dtype(physics: Any, y: Tensor | None = None) -> torch.dtype:
    buffers = physics.buffers() if isinstance(physics, torch.nn.Module) else ()
    own = next((t.dtype.to_real() for t in buffers if t.is_floating_point() and t.ndim), None)
    dtype = own or (torch.float32 if y is None else working_dtype([y.dtype]).to_real())
    return dtype.to_complex() if y is not None and y.is_complex() else dtype


def is_physics(A: Any) -> bool:
    kinds = {kind.__name__ for kind in type(A).__mro__ if kind.__module__.startswith("deepinv")}
    if "Physics" in kinds and "LinearPhysics" not in kinds:
        raise TypeError(f"{type(A).__name__} is not a LinearPhysics, and y = Ax must be linear")
    return callable(getattr(A, "A_adjoint", None)) and callable(getattr(A, "A", None))


def as_operator(A: Any, signal_shape: tuple[int, ...] | None = None) -> Operator:
    """Wrap a matrix, a sparse matrix, or an operator of SciPy, PyLops or deepinv as an `Operator`.

    Args:
        A: any of those.
        signal_shape: for deepinv's physics only, the shape of one signal, as in (channels, H, W).

    Returns:
        An `Operator`, which can be applied and combined with others.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import as_operator
        >>> as_operator(torch.ones(2, 3)).adjoint(torch.ones(2))
        tensor([2., 2., 2.])
    """
    if isinstance(A, Operator):
        A._doubt()
        return A
    if isinstance(A, Tensor):
        return Dense(A) if A.layout == torch.strided else SparseMatrix(A)
    if is_physics(A):
        if signal_shape is None:
            raise TypeError("wrap a deepinv physics as as_operator(physics, (channels, H, W))")
        buffer = next(A.buffers(), None) if isinstance(A, torch.nn.Module) else None
        device = HOST if buffer is None else buffer.device
        return Physics(A, torch.zeros(1, *signal_shape, dtype=physics_dtype(A), device=device))
    scipy_sparse = sys.modules.get("scipy.sparse")  # whoever holds such a matrix has imported it
    if scipy_sparse is not None and scipy_sparse.issparse(A):
        return SparseMatrix(A)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return _ArrayOperator(A)
    return Dense(A)
