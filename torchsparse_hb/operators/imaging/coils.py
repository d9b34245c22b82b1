"""Several receivers that each see the signal through their own sensitivity."""

from typing import Any

import torch
from torch import Tensor

from ...core.tensors import HOST, as_tensor, stored_as
from ..adapters import as_operator
from ..base import Frames, Operator
from ..norms import matrix_column_norms
from .inputs import held, is_finite


class Coils(Operator):
    """The signal times each coil's sensitivity, then sampled; y holds one coil after another.

    Args:
        sensitivities: (coils, ...) maps, each with the shape of the signal or of one frame.
        sampling: what each coil measures, such as `KSpace(mask)`; by default its whole image.

    Examples:
        >>> import torch
        >>> from torchsparse_hb.operators import Coils, KSpace
        >>> Coils(torch.ones(4, 8, 8), KSpace(torch.eye(8))).shape  # 4 coils of 8 samples
        (32, 64)
    """

    def __init__(self, sensitivities: Any, sampling: Any = None) -> None:
        maps = held(as_tensor(sensitivities, "sensitivities"))
        self._sampling = None if sampling is None else as_operator(sampling)
        if maps.ndim < 2 or not is_finite(maps):
            raise ValueError(
                f"sensitivities must be finite (coils, ...) maps, got {tuple(maps.shape)}"
            )
        self._maps, n = maps, maps[0].numel()
        m, columns = (n, n) if self._sampling is None else self._sampling.shape
        sides = getattr(self._sampling, "_sides", (columns,))
        is_for_a_frame = len(sides) >= maps.ndim and sides[1 - maps.ndim :] == maps.shape[1:]
        if not is_for_a_frame and (
            columns != n or (maps.ndim > 2 and len(sides) > 1 and maps.shape[1:] != sides)
        ):
            raise ValueError(
                f"the sensitivities have shape {tuple(maps.shape)}, but the sampling takes signals "
                f"of shape {sides}; put the coils first"
            )
        self._sides = sides if len(sides) > 1 else tuple(maps.shape[1:])
        is_complex = maps.is_complex() or (self._sampling is not None and self._sampling.is_complex)
        super().__init__((len(maps) * m, columns), is_complex=is_complex)

    def _maps_for(self, like: Tensor) -> Tensor:
        frames = self.shape[1] // self._maps[0].numel()
        return self._cached(
            "maps", like, lambda: stored_as(like, self._maps).flatten(1).repeat(1, frames)
        )

    def _shared_places(self) -> Tensor:
        return torch.arange(self.shape[0] // len(self._maps), device=HOST).tile(len(self._maps))

    def _coil_gains(self, like: Tensor) -> Tensor:
        return matrix_column_norms(self._maps_for(like)[None])[0]

    def _flat_measurements(self, y: Tensor) -> Tensor:
        coils, sides, m = len(self._maps), self._sides, self.shape[0]
        frames = sides[: len(sides) + 1 - self._maps.ndim]
        if frames and y.shape[-1 - len(sides) :] == (*frames, *self._maps.shape):
            y = y.movedim(-self._maps.ndim, -1 - len(sides))  # each frame had all of its coils
        if y.shape[-1:] == (m,):
            return y
        each = self._sampling._flat_measurements(y) if self._sampling is not None else y
        for first in range(each.ndim - 2, -1, -1):  # each coil's may have any shape
            if each.shape[first] == coils and each.shape[first:].numel() == m:
                return each.flatten(first)
        return y

    def _frame_by_frame(self) -> Frames | None:
        frames = self._sampling and self._sampling._frame_by_frame()
        if not frames or frames.sampling.shape[1] != self._maps[0].numel():
            return None
        return Frames(Coils(self._maps, frames.sampling), frames.mask.tile(len(self._maps)))

    def _on_full_grid(self, y: Tensor) -> Tensor:
        assert self._sampling is not None
        if (flat := self._flat_measurements(y)).shape[-1:] != self.shape[:1]:
            raise ValueError(f"y has shape {tuple(y.shape)}; give it as (frames, coils, H, W)")
        grids = self._sampling._on_full_grid(flat.unflatten(-1, (len(self._maps), -1)))
        return grids.movedim(flat.ndim - 1, -2).flatten(-2)

    @property
    def _has_exact_norms(self) -> bool:
        return self._sampling is None or self._sampling._has_exact_norms

    def _column_norms(self, like: Tensor) -> Tensor:
        norms = self._coil_gains(like)
        return norms if self._sampling is None else norms * self._sampling._norms(like)

    def _forward(self, x: Tensor) -> Tensor:
        images = x[..., None, :] * self._maps_for(x)
        return (images if self._sampling is None else self._sampling._forward(images)).flatten(-2)

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = y.unflatten(-1, (len(self._maps), -1))
        images = parts if self._sampling is None else self._sampling._adjoint(parts)
        return torch.linalg.vecdot(self._maps_for(y), images, dim=-2)
