"""The host's share of a parcel: drawing its problems, which can run while the device works."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import norm
from ..design.problems import Design, MatrixName
from ..design.trials import Job
from .jobs import Parcel, in_blocks

_SHARE_OF_HOST = 1 / 4  # which leaves room for the parcel being drawn, and for the user

JobTable = Sequence[Sequence[Job | None]]


def draw_matrix(design: Design, m: int, name: MatrixName, raw: bool) -> np.ndarray:
    matrix = design.matrix(m, *name)
    return matrix if raw else np.divide(matrix, np.float32(math.sqrt(m)), out=matrix)


class Drawn(NamedTuple):
    parcel: Parcel
    signals: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]  # by k and trial
    ready: dict[MatrixName, np.ndarray]  # matrices; any other is drawn when it is needed

    def matrices(self, names: Sequence[MatrixName], device: torch.device) -> Tensor:
        """(T, 1, m, n), sent one by one so that the host needs no second copy."""
        design, m = self.parcel.design, self.parcel.m
        dtype = getattr(torch, design.number_type.name)
        stack = torch.empty(len(names), 1, m, design.n, dtype=dtype, device=device)
        for place, name in zip(stack, names, strict=True):
            matrix = self.ready.get(name)
            if matrix is None:
                matrix = draw_matrix(design, m, name, self.parcel.raw)
            place.copy_(torch.from_numpy(matrix))
        return stack

    def problems(self, table: JobTable, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """x and y for a (T, K) table of jobs, where row t uses matrix t. Gaps are zero.

        x is flat, and y has a dimension for the channels of joint signals.
        """
        (m, n), design = matrices.shape[-2:], self.parcel.design
        channels, kind = design.joint, np.complex64 if design.is_complex else np.float32
        x = np.zeros((len(table), len(table[0]), channels * n), dtype=kind)
        noise = np.zeros((*x.shape[:2], channels * m), dtype=kind)
        for t, row in enumerate(table):
            for i, job in enumerate(row):
                if job is not None:
                    x[t, i], normal = self.signals[job.k, job.trial]
                    if design.has_relative_noise:
                        noise[t, i] = normal * (job.noise / np.linalg.norm(normal))
                    else:
                        noise[t, i] = normal * (
                            job.noise / (1 if self.parcel.raw else math.sqrt(m))
                        )
        truth, errors = (
            torch.from_numpy(a).to(matrices.device, matrices.dtype) for a in (x, noise)
        )
        y = (truth.view(len(table), -1, n) @ matrices[:, 0].mT).view(errors.shape)
        y = y + (errors * norm(y, keepdim=True) if design.has_relative_noise else errors)
        truth = truth.real.contiguous() if design.nonnegative else truth  # as the answers are
        return truth, y if channels == 1 else y.unflatten(2, (channels, m))

    def noise_norms(self, table: JobTable, y: Tensor) -> Tensor:
        """(T, K): the ||e|| that the level of noise leads one to expect."""
        levels = np.array([[job.noise if job else 0 for job in row] for row in table], np.float32)
        if self.parcel.design.has_relative_noise:
            return torch.from_numpy(levels / np.hypot(1, levels)).to(y.device) * norm(y)
        return torch.from_numpy(levels * (math.sqrt(self.parcel.m) if self.parcel.raw else 1))


class Drawer:
    """For an accelerator it draws matrices ahead, and keeps those of a shared pool on the host.

    Then a small card redraws none. `host_memory` is this worker's share of the host's.
    """

    def __init__(self, keeps_matrices: bool, host_memory: int) -> None:
        self._keeps_matrices = keeps_matrices
        self._room = host_memory * _SHARE_OF_HOST
        self._kept: OrderedDict[Hashable, np.ndarray] = OrderedDict()

    @property
    def bytes_kept(self) -> int:
        return sum(matrix.nbytes for matrix in self._kept.values())

    def draw(self, parcel: Parcel) -> Drawn:
        design, m = parcel.design, parcel.m
        signals = {pair: design.signal(m, *pair) for pair in {(j.k, j.trial) for j in parcel.jobs}}
        if not self._keeps_matrices:
            return Drawn(parcel, signals, {})
        blocks = in_blocks(parcel.jobs, design, accelerator=True)
        ready = {name: self._matrix(parcel, name) for names in blocks for name in names}
        # Three pools serve the deltas that are open together, and both scalings of one.
        while len(self._kept) > 3 * design.pool or self.bytes_kept > self._room:
            self._kept.popitem(last=False)
        return Drawn(parcel, signals, ready)

    def _matrix(self, parcel: Parcel, name: MatrixName) -> np.ndarray:
        key = (parcel.design, parcel.m, name, parcel.raw)
        if parcel.design.matrices != "shared":
            return draw_matrix(*key)
        if key not in self._kept:
            self._kept[key] = draw_matrix(*key)
        self._kept.move_to_end(key)
        return self._kept[key]
