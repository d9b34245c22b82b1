"""The host's share of a batch: drawing its problems, which can run while the device works."""

import contextlib
import math
import random
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tensors import norm
from ..design.problems import Design, MatrixId
from ..design.trials import Job
from .batches import Batch, group_by_matrix_block

_SHARE_OF_HOST = 1 / 4  # which leaves room for the batch being drawn, and for the user

JobTable = Sequence[Sequence[Job | None]]


def draw_matrix(design: Design, m: int, name: MatrixId, raw: bool) -> np.ndarray:
    matrix = design.matrix(m, *name)
    return matrix if raw else np.divide(matrix, np.float32(math.sqrt(m)), out=matrix)


class DrawnBatch(NamedTuple):
    batch: Batch
    signals: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]  # by k and trial
    ready: dict[MatrixId, np.ndarray]  # matrices; any other is drawn when it is needed

    def matrices(self, names: Sequence[MatrixId], device: torch.device) -> Tensor:
        """(T, 1, m, n), sent one by one so that the host needs no second copy."""
        design, m = self.batch.design, self.batch.m
        dtype = getattr(torch, design.numpy_dtype.name)
        stack = torch.empty(len(names), 1, m, design.n, dtype=dtype, device=device)
        for place, name in zip(stack, names, strict=True):
            matrix = self.ready.get(name)
            if matrix is None:
                matrix = draw_matrix(design, m, name, self.batch.raw)
            place.copy_(torch.from_numpy(matrix))
        return stack

    def problems(self, table: JobTable, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """x and y for a (T, K) table of jobs, where row t uses matrix t. Gaps are zero.

        x is flat, and y has a dimension for the channels of joint signals.
        """
        (m, n), design = matrices.shape[-2:], self.batch.design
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
                        noise[t, i] = normal * (job.noise / (1 if self.batch.raw else math.sqrt(m)))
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
        if self.batch.design.has_relative_noise:
            return torch.from_numpy(levels / np.hypot(1, levels)).to(y.device) * norm(y)
        return torch.from_numpy(levels * (math.sqrt(self.batch.m) if self.batch.raw else 1))


class ProblemSampler:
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

    def draw(self, batch: Batch) -> DrawnBatch:
        design, m = batch.design, batch.m
        signals = {pair: design.signal(m, *pair) for pair in {(j.k, j.trial) for j in batch.jobs}}
        if not self._keeps_matrices:
            return DrawnBatch(batch, signals, {})
        blocks = group_by_matrix_block(batch.jobs, design, accelerator=True)
        ready = {name: self._matrix(batch, name) for names in blocks for name in names}
        # Three pools serve the deltas that are open together, and both scalings of one.
        while len(self._kept) > 3 * design.pool or self.bytes_kept > self._room:
            self._kept.popitem(last=False)
        return DrawnBatch(batch, signals, ready)

    def _matrix(self, batch: Batch, name: MatrixId) -> np.ndarray:
        key = (batch.design, batch.m, name, batch.raw)
        if batch.design.matrices != "shared":
            return draw_matrix(*key)
        if key not in self._kept:
            self._kept[key] = draw_matrix(*key)
        self._kept.move_to_end(key)
        return self._kept[key]


@contextlib.contextmanager
def preserve_rng_state(device: torch.device) -> Iterator[None]:
    """The caller's generators go on afterwards as if nothing had been drawn."""
    generators = _of_torch(device)
    of_python, of_numpy = random.getstate(), np.random.get_state()
    of_torch = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
        for generator, state in zip(generators, of_torch, strict=True):
            generator.set_state(state)


def seed_global_rngs(design: Design, job: Job, device: torch.device) -> None:
    sequence = np.random.SeedSequence(design.seed, spawn_key=(job.m, job.k, job.trial))
    seed = int(sequence.generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    for generator in _of_torch(device):
        generator.manual_seed(seed)


def _of_torch(device: torch.device) -> list[torch.Generator]:
    of_cards = torch.cuda.default_generators if device.type == "cuda" else ()
    own = [generator for generator in of_cards if device.index in (None, generator.device.index)]
    return [torch.default_generator, *own]
