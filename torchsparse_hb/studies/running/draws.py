"""The random draws of a batch: its problems, and the seeds for a user's solver."""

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

_CACHE_SHARE = 1 / 4  # The rest of the host's memory is for the batch being drawn and for the user.
_CACHED_POOLS = 3  # These serve the deltas that run together, or both scalings of one.

# A table has T rows of K jobs. Row t uses matrix t, and None pads the shorter rows.
JobTable = Sequence[Sequence[Job | None]]


def _draw_matrix(batch: Batch, matrix_id: MatrixId) -> np.ndarray:
    matrix = batch.design.matrix(batch.m, *matrix_id)
    if not batch.raw:
        matrix /= np.float32(math.sqrt(batch.m))
    return matrix


class DrawnBatch(NamedTuple):
    """A batch with its random numbers, on the host."""

    batch: Batch
    signals: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]  # x and h, by (k, trial)
    host_matrices: dict[MatrixId, np.ndarray]  # Any other matrix is drawn when it is needed.

    def matrices(self, ids: Sequence[MatrixId], device: torch.device) -> Tensor:
        """Return T matrices as (T, 1, m, n). Sending them one by one avoids a copy on the host."""
        design = self.batch.design
        dtype = getattr(torch, design.numpy_dtype.name)
        stack = torch.empty(len(ids), 1, self.batch.m, design.n, dtype=dtype, device=device)
        for destination, matrix_id in zip(stack, ids, strict=True):
            matrix = self.host_matrices.get(matrix_id)
            if matrix is None:
                matrix = _draw_matrix(self.batch, matrix_id)
            destination.copy_(torch.from_numpy(matrix))
        return stack

    def problems(self, table: JobTable, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the true x and y = A x + noise for a table of jobs. Padding gets zeros.

        x is (T, K, C n) for C joint signals. y is (T, K, C, m), or (T, K, m) if C is 1.
        """
        design = self.batch.design
        m, n = matrices.shape[-2:]
        truth, noise = (
            torch.from_numpy(array).to(matrices.device, matrices.dtype)
            for array in self._signals_and_noise(table)
        )
        y = (truth.view(len(table), -1, n) @ matrices[:, 0].mT).view(noise.shape)
        if design.has_relative_noise:
            noise = noise * norm(y, keepdim=True)
        y = y + noise
        if design.nonnegative:  # The solvers then return a real x, even for a complex matrix.
            truth = truth.real.contiguous()
        if design.joint > 1:
            y = y.unflatten(2, (design.joint, m))
        return truth, y

    def noise_norms(self, table: JobTable, y: Tensor) -> Tensor:
        """Return the expected norm of each job's noise, as (T, K)."""
        levels = np.array([[job.noise if job else 0 for job in row] for row in table], np.float32)
        if self.batch.design.has_relative_noise:
            # The noise is nearly orthogonal to A x, so ||y|| is about ||A x|| hypot(1, level).
            return torch.from_numpy(levels / np.hypot(1, levels)).to(y.device) * norm(y.flatten(2))
        variances = self.batch.design.joint * (self.batch.m if self.batch.raw else 1)
        return torch.from_numpy(levels * math.sqrt(variances)).to(y.device)

    def _signals_and_noise(self, table: JobTable) -> tuple[np.ndarray, np.ndarray]:
        """Return x and the noise. Relative noise has yet to be multiplied by ||A x||."""
        design, m = self.batch.design, self.batch.m
        dtype = np.complex64 if design.is_complex else np.float32
        shape = len(table), len(table[0])
        x = np.zeros((*shape, design.joint * design.n), dtype=dtype)
        noise = np.zeros((*shape, design.joint * m), dtype=dtype)
        matrix_scale = 1 if self.batch.raw else math.sqrt(m)
        for t, row in enumerate(table):
            for i, job in enumerate(row):
                if job is not None:
                    x[t, i], h = self.signals[job.k, job.trial]
                    divisor = np.linalg.norm(h) if design.has_relative_noise else matrix_scale
                    noise[t, i] = h * (job.noise / divisor)
        return x, noise


class ProblemSampler:
    """Draws a batch's random numbers on the host, which it can do while the device works.

    For an accelerator it draws the matrices too, and caches the shared ones, so that a small GPU
    that evicts one need not redraw it. `host_memory` is this worker's share of the host's bytes.
    """

    def __init__(self, draws_matrices: bool, host_memory: int) -> None:
        self._draws_matrices = draws_matrices
        self._max_cached_bytes = host_memory * _CACHE_SHARE
        self._cache: OrderedDict[Hashable, np.ndarray] = OrderedDict()

    @property
    def cached_bytes(self) -> int:
        return sum(matrix.nbytes for matrix in self._cache.values())

    def draw(self, batch: Batch) -> DrawnBatch:
        design = batch.design
        distinct = {(job.k, job.trial) for job in batch.jobs}
        signals = {(k, trial): design.signal(batch.m, k, trial) for k, trial in distinct}
        if not self._draws_matrices:
            return DrawnBatch(batch, signals, {})
        blocks = group_by_matrix_block(batch.jobs, design, accelerator=True)
        matrices = {i: self._matrix(batch, i) for ids in blocks for i in ids}
        max_cached = _CACHED_POOLS * design.pool
        while len(self._cache) > max_cached or self.cached_bytes > self._max_cached_bytes:
            self._cache.popitem(last=False)
        return DrawnBatch(batch, signals, matrices)

    def _matrix(self, batch: Batch, matrix_id: MatrixId) -> np.ndarray:
        if batch.design.matrices != "shared":
            return _draw_matrix(batch, matrix_id)
        key = (batch.design, batch.m, matrix_id, batch.raw)
        if key not in self._cache:
            self._cache[key] = _draw_matrix(batch, matrix_id)
        self._cache.move_to_end(key)
        return self._cache[key]


def seed_global_rngs(design: Design, job: Job, device: torch.device) -> None:
    """Seed the generators that a user's solver may draw from, so that its trial can be repeated."""
    sequence = np.random.SeedSequence(design.seed, spawn_key=(job.m, job.k, job.trial))
    seed = int(sequence.generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    for generator in _torch_generators(device):
        generator.manual_seed(seed)


@contextlib.contextmanager
def preserve_rng_state(device: torch.device) -> Iterator[None]:
    """Restore the global generators of Python, NumPy and torch on exit."""
    generators = _torch_generators(device)
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    torch_states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        for generator, state in zip(generators, torch_states, strict=True):
            generator.set_state(state)


def _torch_generators(device: torch.device) -> list[torch.Generator]:
    generators = [torch.default_generator]
    if device.type == "cuda":
        on_gpus = torch.cuda.default_generators
        generators += [g for g in on_gpus if device.index in (None, g.device.index)]
    return generators
