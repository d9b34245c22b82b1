"""A picture of a dictionary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.tensors import as_tensor
from .style import panels

_MAX_PICTURES = 1024
_MAX_CURVES = 64


def atoms(dictionary: Any, shape: int | Sequence[int] | None = None) -> Figure:
    """Draw the real part of each column, on its own scale, as a small picture or as a curve.

    Args:
        dictionary: (m, atoms), or what `hb.learn_dictionary` returned.
        shape: (height, width), (height, width, 3), or (m,) for curves; by default a square
            picture if m is a square number, and otherwise curves.

    Returns:
        The matplotlib figure, with the first 1,024 pictures or 64 curves.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> hb.plots.atoms(torch.eye(16)).savefig("atoms.png")
    """
    matrix = as_tensor(getattr(dictionary, "dictionary", dictionary), "dictionary").detach().cpu()
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"dictionary must be (m, atoms), got {tuple(matrix.shape)}")
    m, count = matrix.shape
    shape = _atom_shape(shape, m)
    are_curves = len(shape) == 1
    shown = matrix.real.double().numpy().T[: _MAX_CURVES if are_curves else _MAX_PICTURES]
    shown = shown / np.maximum(abs(shown).max(1, keepdims=True), np.finfo(float).tiny)

    figure, (axes,) = panels(1)
    per_row = math.ceil(len(shown) ** 0.5)
    if are_curves:
        for i, atom in enumerate(shown):
            row, column = divmod(i, per_row)
            x = column + np.linspace(0, 0.9, m)
            axes.plot(x, 0.45 * atom - row, color="0.1", linewidth=0.7)
    else:
        mosaic = _mosaic(shown.reshape(-1, *shape) / 2 + 0.5, per_row)
        axes.imshow(mosaic, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    title = f"{count:,} atoms"
    if len(shown) < count:
        title = f"the first {len(shown):,} of {title}"
    axes.set_title(title, fontsize=10)
    return figure


def _atom_shape(shape: int | Sequence[int] | None, m: int) -> tuple[int, ...]:
    if isinstance(shape, int):
        shape = (shape,)
    if not shape:
        side = math.isqrt(m)
        return (side, side) if side * side == m else (m,)
    shape = tuple(shape)
    if math.prod(shape) != m or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"shape must be (m,), (height, width) or (height, width, 3) "
            f"with m = {m} entries, got {shape}"
        )
    return shape


def _mosaic(pictures: np.ndarray, per_row: int) -> np.ndarray:
    """Lay out pictures in rows, with a white line of one pixel between them."""
    count, height, width, *colours = pictures.shape
    rows = math.ceil(count / per_row)
    mosaic = np.ones((rows * (height + 1) - 1, per_row * (width + 1) - 1, *colours))
    for i, picture in enumerate(pictures):
        row, column = divmod(i, per_row)
        top, left = row * (height + 1), column * (width + 1)
        mosaic[top : top + height, left : left + width] = picture
    return mosaic
