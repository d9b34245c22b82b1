"""Least squares within one Triton program, by the inverse of a support's block of inner products.

Triton cannot index a row of a tensor, which rules out a triangular solve. A problem's `numbers`
are rows of K: its values, its slopes A_S^T r, its columns' squared lengths, and the inverse.
"""

import triton
import triton.language as tl
from triton.language import tensor as Value

from .layout import EPS, INVERSE, LENGTHS, SLOPES
from .vectors import ROWS, correlate, put, subtract

_MOST_REFINEMENTS = tl.constexpr(3)
_DEPTH = tl.constexpr(16)  # the least that `tl.dot` takes, and rows are padded to


@triton.jit
def _square(numbers: Value, K: tl.constexpr) -> Value:
    return numbers + (INVERSE + tl.arange(0, K)[:, None]) * K + tl.arange(0, K)[None, :]


@triton.jit
def block_from_gram(
    numbers: Value, gram: Value, n: Value, columns: Value, count: Value, K: tl.constexpr
) -> Value:
    """A few rows at a time, since the addresses of all would fill the registers."""
    slots, slot = tl.arange(0, K)[None, :], count * 0
    chosen = tl.load(columns + slots)
    while slot < count:
        rows = slot + tl.arange(0, ROWS)[:, None]
        strip = tl.load(gram + tl.load(columns + rows) * n + chosen)
        tl.store(numbers + (INVERSE + rows) * K + slots, strip)
        slot += ROWS
    tl.debug_barrier()
    return tl.load(_square(numbers, K))


@triton.jit
def block_from_atoms(atoms: Value, m: Value, chosen: Value, K: tl.constexpr) -> Value:
    block = tl.zeros([K, K], tl.float32)
    first = 0
    while first < m:
        part = tl.load(atoms + chosen[:, None] * m + first + tl.arange(0, _DEPTH)[None, :])
        block = tl.dot(part, tl.trans(part), block, input_precision="ieee")  # and not TF32
        first += _DEPTH
    return block


@triton.jit
def invert(numbers: Value, block: Value, count: Value, K: tl.constexpr) -> None:
    """By Gauss-Jordan sweeps. An unused slot or a zero column gets a row of the identity."""
    slots = tl.arange(0, K)
    i, j = slots[:, None], slots[None, :]
    block = tl.where((i < count) & (j < count), block, 0.0)
    block = tl.where((i == j) & (block == 0), 1.0, block)
    put(numbers + LENGTHS * K + slots, tl.sum(tl.where(i == j, block, 0.0), 0))
    slot = 0
    while slot < count:
        row = tl.sum(tl.where(i == slot, block, 0.0), 0)
        pivot = tl.sum(tl.where(slots == slot, row, 0.0))
        row = tl.where(slots == slot, -1.0, row)
        block = tl.where((i == slot) | (j == slot), 0.0, block)
        block -= row[:, None] * (row / pivot)[None, :]
        slot += 1
    put(_square(numbers, K), -block)


@triton.jit
def grow(numbers: Value, slot: Value, K: tl.constexpr) -> None:
    """Border the inverse with the column in `slot`, whose inner products lie in the slopes."""
    slots = tl.arange(0, K)
    products, inverse = tl.load(numbers + SLOPES * K + slots), tl.load(_square(numbers, K))
    direction = tl.where(slots == slot, 1.0, -tl.sum(inverse * products[None, :], 1))
    remainder = tl.sum(direction * products)  # the squared length of the part that is new
    put(numbers + LENGTHS * K + slots, products, slots == slot)
    put(_square(numbers, K), inverse + direction[:, None] * (direction / remainder)[None, :])


@triton.jit
def correct(numbers: Value, values: Value, slopes: Value, K: tl.constexpr) -> Value:
    """Move the values to where those slopes vanish. Returns the change."""
    change = tl.sum(tl.load(_square(numbers, K)) * slopes[None, :], 1)
    put(numbers + tl.arange(0, K), values + change)
    return change


@triton.jit
def refine(
    numbers: Value, columns: Value, count: Value, atoms: Value, m: Value, y: Value,
    residual: Value, LEAST_PIVOT: tl.constexpr, K: tl.constexpr,
) -> Value:  # fmt: skip
    """With the true residual. Returns its norm, which is NaN if the fit cannot be vouched for."""
    slots = tl.arange(0, K)
    norm = subtract(residual, y, 1.0, atoms, m, columns, numbers, count)
    rounds = 0
    moved = 1.0  # the squares of the last change, and of the values
    size = 0.0
    while (rounds < _MOST_REFINEMENTS) & (moved > EPS * size):
        correlate(numbers + SLOPES * K, residual, atoms, m, columns, count)
        values = tl.load(numbers + slots)
        change = correct(numbers, values, tl.load(numbers + SLOPES * K + slots), K)
        norm = subtract(residual, y, 1.0, atoms, m, columns, numbers, count)
        rounds, moved, size = rounds + 1, tl.sum(change * change), tl.sum(values * values)
    # One over the relative pivot that each column would have if it came last: at least 1.
    inflation = tl.load(numbers + (INVERSE + slots) * K + slots)
    inflation *= tl.load(numbers + LENGTHS * K + slots)
    is_sound = ((inflation > 0.5) & (inflation * LEAST_PIVOT < 1)) | (slots >= count)
    is_trusted = (tl.min(is_sound.to(tl.int32)) > 0) & (moved <= EPS * size)
    return tl.where(is_trusted, norm, float("nan"))
