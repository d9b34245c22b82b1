"""What one Triton program does with the long vectors of its problem, which lie in memory.

Sizes are known only at run time, so that one compiled form serves every matrix. Loops are `while`,
since the interpreter has no `range` of such a size, and a counter is assigned alone, or it would
stay a Python number there. Threads share a program's memory, so each store is between two barriers.
"""

import triton
import triton.language as tl
from triton.language import tensor as Value

RUN = tl.constexpr(512)  # entries at a time: with four warps, a sum of rows stays within a thread
ROWS = tl.constexpr(4)  # that are read together
INFINITE = tl.constexpr(0x7F800000)  # the bits of infinity; those of NaN are larger
_LONGEST_STRIDE = tl.constexpr(1 << 26)  # a factor of 256: the k-th score is seldom further down


@triton.jit
def put(places: Value, values: Value, mask: Value = None) -> None:
    tl.debug_barrier()
    tl.store(places, values, mask)
    tl.debug_barrier()


@triton.jit
def _rows(
    table: Value, length: Value, columns: Value, slots: Value, count: Value, at: Value
) -> Value:
    starts = tl.load(columns + slots)[:, None] * length
    return tl.load(table + starts + at[None, :], (slots < count)[:, None] & (at < length), 0.0)


@triton.jit
def subtract(
    out: Value, start: Value, gain: Value, table: Value, length: Value,
    columns: Value, values: Value, count: Value,
) -> Value:  # fmt: skip
    """out = gain (start - the sum of values[j] table[columns[j]]). Returns its norm.

    For no sum, `count` is None: Triton 3.6 cannot compile a loop that it sees will never run.
    """
    squares = tl.zeros([RUN], tl.float64)  # a long sum in single precision loses digits
    first = 0
    tl.debug_barrier()
    while first < length:
        at = first + tl.arange(0, RUN)
        left = tl.load(start + at, at < length, 0.0)
        if count is not None:
            slot = 0
            while slot < count:
                slots = slot + tl.arange(0, ROWS)
                rows = _rows(table, length, columns, slots, count, at)
                left -= tl.sum(rows * tl.load(values + slots)[:, None], 0)
                slot += ROWS
        left *= gain
        tl.store(out + at, left, at < length)
        squares += (left * left).to(tl.float64)
        first += RUN
    tl.debug_barrier()
    return tl.sqrt(tl.sum(squares).to(tl.float32))


@triton.jit
def correlate(
    out: Value, vector: Value, table: Value, length: Value, columns: Value, count: Value
) -> None:
    """out[j] = <table[columns[j]], vector>."""
    slot = 0
    tl.debug_barrier()
    while slot < count:
        slots, sums = slot + tl.arange(0, ROWS), tl.zeros([ROWS, RUN], tl.float32)
        first = 0
        while first < length:
            at = first + tl.arange(0, RUN)
            rows = _rows(table, length, columns, slots, count, at)
            sums += rows * tl.load(vector + at, at < length, 0.0)[None, :]
            first += RUN
        tl.store(out + slots, tl.sum(sums, 1))
        slot += ROWS
    tl.debug_barrier()


@triton.jit
def distance(one: Value, other: Value, length: Value) -> Value:
    squares = tl.zeros([RUN], tl.float32)
    first = 0
    while first < length:
        at = first + tl.arange(0, RUN)
        gap = tl.load(one + at, at < length, 0.0) - tl.load(other + at, at < length, 0.0)
        squares += gap * gap
        first += RUN
    return tl.sqrt(tl.sum(squares))


@triton.jit
def _magnitudes(scores: Value, at: Value, length: Value) -> Value:
    """As integers, which are in the same order, NaN and denormals included."""
    return tl.load(scores + at, at < length, 0.0).to(tl.int32, bitcast=True) & 0x7FFFFFFF


@triton.jit
def peak(scores: Value, length: Value) -> Value:
    """The bits of the largest magnitude, and the first place that has it."""
    best = tl.zeros([RUN], tl.int64)
    first = 0
    while first < length:
        at = first + tl.arange(0, RUN)
        keys = _magnitudes(scores, at, length).to(tl.int64) << 32
        best = tl.maximum(best, keys | (at ^ 0x7FFFFFFF))
        first += RUN
    key = tl.max(best)
    return (key >> 32).to(tl.int32), (key & 0x7FFFFFFF) ^ 0x7FFFFFFF


@triton.jit
def choose(columns: Value, scores: Value, length: Value, k: Value, largest: Value) -> None:
    """The paper's L_k, in increasing order. Of equal scores, the first are taken."""
    low = 0  # at least k reach it
    high, above = largest + 1, 0 * k  # and so many reach this
    while (high - low > 1) & (above < k):
        trial = high - tl.minimum((high - low) >> 1, _LONGEST_STRIDE)
        counts = tl.zeros([RUN], tl.int32)
        first = 0
        while first < length:
            counts += (_magnitudes(scores, first + tl.arange(0, RUN), length) >= trial).to(tl.int32)
            first += RUN
        count = tl.sum(counts)
        if count > k:
            low = trial
        else:
            high, above = trial, count
    taken, ties = 0 * k, k - above
    first = 0
    tl.debug_barrier()
    while (taken < k) & (first < length):
        at = first + tl.arange(0, RUN)
        sizes = _magnitudes(scores, at, length)
        is_tie = (sizes >= low) & (sizes < high)
        is_tie = is_tie & (tl.cumsum(is_tie.to(tl.int32), 0) <= ties)
        wanted = ((sizes >= high) | is_tie).to(tl.int32)
        tl.store(columns + taken + tl.cumsum(wanted, 0) - 1, at, wanted != 0)
        taken += tl.sum(wanted)
        ties -= tl.sum(is_tie.to(tl.int32))
        first += RUN
    tl.debug_barrier()
