"""Subsampled orthonormal DCT and Fourier transforms of signals, images and volumes."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import HOST, as_tensor, checked_int
from .base import Operator

FFT_ROUNDING_ULPS = 16  # an output below this many ulps of the largest one counts as zero


def signal_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    """Check a user's `shape`, and return it as a tuple of one to three sides."""
    sides = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if len(sides) not in (1, 2, 3):
        raise ValueError(
            f"shape must be a length, (height, width) or (depth, height, width), got {shape!r}"
        )
    return tuple(checked_int(side, "each side of shape", 1) for side in sides)


def _along_each_axis(transform: Callable[[Tensor], Tensor], signal: Tensor, axes: int) -> Tensor:
    """Apply a transform of the last dimension to each of the last `axes` dimensions."""
    for _ in range(axes):
        signal = transform(signal).movedim(-1, -axes)
    return signal


class Subsampled(Operator):
    """Selected rows of a unitary transform of a flattened signal.

    A subclass defines `_transform` and `_inverse`, which act on signals in their own shape.
    """

    def __init__(self, shape: int | tuple[int, ...], rows: Any, is_complex: bool) -> None:
        self._sides = signal_shape(shape)
        n = math.prod(self._sides)
        self._rows = self._row_indices(rows, n)
        super().__init__((len(self._rows), n), is_complex=is_complex)

    def _row_indices(self, rows: Any, n: int) -> Tensor:
        """Check a user's mask or list of rows, and return flat indices on the host."""
        if rows is None:
            return torch.arange(n, device=HOST)
        chosen = as_tensor(rows, "rows").cpu()
        if chosen.dtype == torch.bool:
            if tuple(chosen.shape) not in (self._sides, (n,)):
                raise ValueError(f"the mask has shape {tuple(chosen.shape)}, not {self._sides}")
            return chosen.flatten().nonzero()[:, 0]
        if chosen.ndim != 1 or chosen.is_floating_point() or chosen.is_complex():
            raise ValueError("rows must be a boolean mask or a list of integer positions")
        if ((chosen < 0) | (chosen >= n)).any() or len(chosen.unique()) < len(chosen):
            raise ValueError(f"rows must be distinct positions from 0 to {n - 1}")
        return chosen.to(torch.int64, copy=True)

    @abstractmethod
    def _transform(self, signal: Tensor) -> Tensor: ...

    @abstractmethod
    def _inverse(self, spectrum: Tensor) -> Tensor: ...

    def _rows_for(self, like: Tensor) -> Tensor:
        return self._cached("rows", like, lambda: self._rows.to(like.device, copy=True))

    def _zero_filled(self, y: Tensor) -> Tensor:
        """Return the full spectrum in the signal's shape, with y at the rows and 0 elsewhere."""
        spectrum = y.new_zeros(*y.shape[:-1], self.shape[1])
        spectrum.scatter_(-1, self._rows_for(y).expand(y.shape), y)
        return spectrum.unflatten(-1, self._sides)

    def _forward(self, x: Tensor) -> Tensor:
        spectrum = self._transform(x.unflatten(-1, self._sides)).flatten(-len(self._sides))
        return spectrum.index_select(-1, self._rows_for(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._inverse(self._zero_filled(y)).flatten(-len(self._sides))


class Fourier(Subsampled):
    """Rows of the unitary DFT: `numpy.fft.fftn(x, norm="ortho").ravel()[rows]`.

    Args:
        shape: the signal's length, or the sides of an image or volume, which comes flattened.
        rows: a boolean mask of that shape, or flat positions; all by default. Frequency 0 is first.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Fourier
        >>> Fourier(4, rows=[0, 1])(torch.ones(4)).abs()
        tensor([2., 0.])
    """

    def __init__(self, shape: int | tuple[int, ...], rows: Any = None) -> None:
        super().__init__(shape, rows, is_complex=True)

    def _transform(self, signal: Tensor) -> Tensor:
        return torch.fft.fftn(signal, self._sides, norm="ortho")

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.ifftn(spectrum, self._sides, norm="ortho")

    def _column_norms(self, like: Tensor) -> Tensor:
        m, n = self.shape
        return like.real.new_full((n,), math.sqrt(m / n))


class DCT(Subsampled):
    """Rows of the orthonormal DCT-II: `scipy.fft.dctn(x, norm="ortho").ravel()[rows]`.

    Args:
        shape: the signal's length, or the sides of an image or volume, which comes flattened.
        rows: a boolean mask of that shape, or flat positions; all by default.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import DCT
        >>> DCT(4, rows=[0])(torch.ones(4))
        tensor([2.])
    """

    def __init__(self, shape: int | tuple[int, ...], rows: Any = None) -> None:
        super().__init__(shape, rows, is_complex=False)

    def _transform(self, signal: Tensor) -> Tensor:
        return _along_each_axis(self._dct, signal, len(self._sides))

    def _inverse(self, spectrum: Tensor) -> Tensor:
        return _along_each_axis(self._inverse_dct, spectrum, len(self._sides))

    def _twiddle(self, like: Tensor) -> Tensor:
        """Return c_f exp(-i pi f / 2n) for each frequency f: c_0^2 = 1 / n, else c_f^2 = 2 / n."""
        n = like.shape[-1]

        def make() -> Tensor:
            frequency = torch.arange(n, dtype=torch.float64, device=HOST)
            weight = ((frequency.clamp_max(1) + 1) / n).sqrt()
            twiddle = torch.polar(weight, -math.pi * frequency / (2 * n))
            return twiddle.to(like.dtype.to_complex()).to(like.device)

        return self._cached(("twiddle", n), like, make)

    def _dct(self, x: Tensor) -> Tensor:
        """Use Makhoul's method: one FFT of the even samples followed by the odd ones in reverse."""
        if x.is_complex():
            return torch.complex(self._dct(x.real), self._dct(x.imag))
        reordered = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
        return (torch.fft.fft(reordered) * self._twiddle(x)).real

    def _inverse_dct(self, spectrum: Tensor) -> Tensor:
        """Apply the transpose of each step of `_dct`, in reverse order."""
        if spectrum.is_complex():
            return torch.complex(self._inverse_dct(spectrum.real), self._inverse_dct(spectrum.imag))
        reordered = torch.fft.fft(spectrum * self._twiddle(spectrum)).real
        even_count = (reordered.shape[-1] + 1) // 2
        x = torch.empty_like(spectrum)
        x[..., ::2] = reordered[..., :even_count]
        x[..., 1::2] = reordered[..., even_count:].flip(-1)
        return x

    def _column_norms(self, like: Tensor) -> Tensor:
        """Sum the squared entries of the selected rows, one axis at a time.

        Along an axis, entry (f, j) is c_f cos(t), with t = pi f (2j + 1) / 2n. Since
        cos^2 t = (1 + cos 2t) / 2, the sum over the rows f is a constant plus one FFT.
        """

        def sum_squared_entries(mask: Tensor) -> Tensor:
            terms = mask * self._twiddle(mask).square()
            return (terms.abs().sum(-1, keepdim=True) + torch.fft.fft(terms).real) / 2

        mask = self._zero_filled(like.real.new_ones(self.shape[0]))
        squares = _along_each_axis(sum_squared_entries, mask, len(self._sides)).flatten()
        rounding = FFT_ROUNDING_ULPS * torch.finfo(squares.dtype).eps * squares.max()
        return torch.where(squares > rounding, squares, 0).sqrt()
