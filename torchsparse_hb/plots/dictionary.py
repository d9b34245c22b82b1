"""A picture of a dictionary."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.tensors import as_tensor
from .style import panels

_MOST_PICTURES, _MOST_CURVES = 1024, 64


def atoms(dictionary: Any, shape: int | Sequence[int] | None = None) -> Figure:
    """Draw the real part of each column, on its own scale, as a small picture or as a curve.

    Args:
        dictionary: (m, atoms), or what `hb.learn_dictionary` returned.
        shape: (height, width), (height, width, 3), or (m,) for curves; by default a square
            if m is one.

    Returns:
        The matplotlib figure, with the first 1,024 pictures or 64 curves.

    Examples:
        >>> import torch, torchsparse_hb as hb
        >>> hb.plots.atoms(torch.eye(16)).savefig("atoms.png")
    """
    matrix = as_tensor(getattr(dictionary, "dictionary", dictionary), "dictionary").detach().cpu()
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"dictionary must be (m, atoms), got {tuple(matrix.shape)}")
    (m, count), side = matrix.shape, math.isqrt(len(matrix))
    shape = (shape,) if isinstance(shape, int) else shape
    shape = tuple(shape or ((side, side) if side * side == m else (m,)))
    if math.prod(shape) != m or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"shape must be (m,), (height, width) or (height, width, 3) "
            f"with m = {m} entries, got {shape}"
        )
    rows = matrix.real.double().numpy().T[: _MOST_PICTURES if len(shape) > 1 else _MOST_CURVES]
    rows = rows / np.maximum(abs(rows).max(1, keepdims=True), np.finfo(float).tiny)
    across, (figure, (axes,)) = math.ceil(len(rows) ** 0.5), panels(1)
    if len(shape) == 1:
        for number, row in enumerate(rows):
            down, right = divmod(number, across)
            axes.plot(right + np.linspace(0, 0.9, m), 0.45 * row - down, color="0.1", linewidth=0.7)
    else:
        (height, width), colours = shape[:2], shape[2:]
        sheet = np.ones((-(-len(rows) // across) * (height + 1), across * (width + 1), *colours))
        for number, row in enumerate(rows):
            down, right = divmod(number, across)
            sheet[down * (height + 1) :, right * (width + 1) :][:height, :width] = (
                row.reshape(shape) / 2 + 0.5
            )
        axes.imshow(sheet[:-1, :-1], cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    title = f"{count:,} atoms"
    axes.set_title(
        f"the first {len(rows):,} of {title}" if len(rows) < count else title, fontsize=10
    )
    return figure
