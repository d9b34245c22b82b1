"""HBHTP, HBHT and OMP as one Triton program for each problem, with the tensor path's stopping.

With a Gram matrix, `products` is A^T y and a launch runs whole solves. Without one, it is A^T r,
which torch supplies before each iteration. A step that cannot be vouched for has a norm of NaN.
"""

import triton
import triton.language as tl
from triton.language import tensor as Value

from . import layout as at
from .fits import block_from_atoms, block_from_gram, correct, grow, invert, refine
from .vectors import INFINITE, choose, correlate, distance, peak, put, subtract

_DOUBT = tl.constexpr(1 / 256)  # in OMP's estimate of a squared norm, over ||y|| times a true one


@triton.jit
def _roll(
    u: Value, numbers: Value, columns: Value, beta: Value, iteration: Value, k: Value,
    K: tl.constexpr,
) -> None:  # fmt: skip
    """Add x + beta (x - x_previous) to u. Then x becomes the previous iterate."""
    slots = tl.arange(0, K)
    chosen, x = tl.load(columns + slots), tl.load(numbers + slots)
    put(u + chosen, tl.load(u + chosen) + (x + beta * x), slots < tl.where(iteration > 0, k, 0))
    before = u + tl.load(columns + at.EARLIER * K + slots)
    previous = tl.load(numbers + at.EARLIER * K + slots)
    put(before, tl.load(before) - beta * previous, slots < tl.where(iteration > 1, k, 0))
    put(columns + at.EARLIER * K + slots, chosen)
    put(numbers + at.EARLIER * K + slots, x)


@triton.jit
def _fingerprint(chosen: Value) -> Value:
    """The sum of each column's hash by SplitMix64's multipliers."""
    mixed = (chosen + 1) * -0x40A7B892E31B1A47
    mixed = (mixed ^ (mixed >> 27)) * -0x6B2FB644ECCEEE15
    return tl.sum(mixed ^ (mixed >> 31))


@triton.jit
def _residual(y: Value, m: Value, iterations: Value) -> Value:
    """Where that of the iterate with this number lies."""
    return y + (1 + iterations % at.RESIDUALS).to(tl.int64) * m


@triton.jit
def _label(
    y: Value, m: Value, size: Value, iterations: Value, last: Value, earlier: Value
) -> Value:
    """Iterates that are equal to within rounding share one, as in `engine.repetition`."""
    residual, rounding = _residual(y, m, iterations), at.AT_REST * size
    moved = distance(residual, _residual(y, m, iterations + 2), m)
    returned = distance(residual, _residual(y, m, iterations + 1), m) <= rounding
    label = tl.where(returned & (moved > at.LEAST_SWING * rounding), earlier, iterations)
    return tl.where(moved <= rounding, last, label)


@triton.jit
def _repetition(ring: Value, signature: Value, iterations: Value, status: Value) -> Value:
    places = tl.arange(0, 16)
    known = places < tl.minimum(iterations - 1, at.LONGEST_CYCLE)
    repeats = known & (tl.load(ring + places) == signature)
    is_last = places == (iterations + at.LONGEST_CYCLE - 2) % at.LONGEST_CYCLE
    kind = tl.max(tl.where(repeats, tl.where(is_last, 2, 1), 0))
    put(ring + (iterations - 1) % at.LONGEST_CYCLE, signature)
    return tl.where(kind == 2, at.FIXED_POINT, tl.where(kind == 1, at.CYCLE, status))


@triton.jit
def _answer(
    numbers: Value, columns: Value, weights: Value, scale: Value, status: Value, K: tl.constexpr
) -> Value:
    """Put the kept values into the caller's units, and decline them if they leave its range."""
    kept = at.KEPT * K + tl.arange(0, K)
    values, weight = tl.load(numbers + kept), tl.load(weights + tl.load(columns + kept))
    x = values * weight * scale
    lost = tl.where(weight > 0, tl.div_rn(tl.div_rn(x, scale), weight) - values, 0.0)
    room = at.ROUNDING_ULPS * at.ROUNDING_ULPS * tl.maximum(tl.sum(values * values), 1.0)
    status = tl.where(tl.sum(lost * lost) <= room, status, at.DECLINED)
    put(numbers + kept, tl.where(status == at.DECLINED, 0.0, x))
    return status


# Triton would compile again for each of these that is 1, or a multiple of 16 (m and n always are).
@triton.jit(do_not_specialize=["last", "limit", "keeps_last"])
def solve(
    atoms: Value, gram: Value, weights: Value, m: Value, n: Value,
    vectors: Value, products: Value, scores: Value, steps: Value,
    numbers: Value, columns: Value, ledger: Value, norms: Value,
    last: Value, limit: Value, keeps_last: Value, tol: Value, atol: Value,
    FAMILY: tl.constexpr, K: tl.constexpr, HAS_GRAM: tl.constexpr,
) -> None:  # fmt: skip
    """Iterate until the problem ends, or until it has taken `last` iterations."""
    problem, slots = tl.program_id(0).to(tl.int64), tl.arange(0, K)
    ledger += problem * at.LEDGER
    status = tl.load(ledger + at.STATUS).to(tl.int32)
    if status != at.RUNNING:
        return
    k, iteration = (
        tl.load(ledger + at.SIZE).to(tl.int32),
        tl.load(ledger + at.ITERATIONS).to(tl.int32),
    )
    mark, earlier_mark = tl.load(ledger + at.MARK), tl.load(ledger + at.EARLIER_MARK)
    steps += 3 * problem
    alpha, beta, scale = tl.load(steps), tl.load(steps + 1), tl.load(steps + 2)
    y, u = vectors + problem * (1 + at.RESIDUALS) * m, scores + problem * n
    products += problem * n
    numbers += problem * (at.INVERSE + K * (FAMILY != "hbht")) * K
    columns += problem * at.COLUMN_ROWS * K
    slopes = numbers + at.SLOPES * K

    # The next residual's place is free, and with no values this is the norm of y.
    size = subtract(_residual(y, m, iteration + 1), y, 1.0, atoms, m, columns, numbers, None)
    goal, kept_norm = tl.maximum(tol * size, atol / scale), tl.load(norms + problem)
    if iteration == 0:
        kept_norm = size
        status = tl.where(size <= goal, at.CONVERGED, tl.where(k == 0, at.FIXED_POINT, status))
        status = tl.where(size < float("inf"), status, at.DECLINED)
    norm, measured = kept_norm, kept_norm

    while (status == at.RUNNING) & (iteration < last):
        residual = _residual(y, m, iteration + 1)
        status = tl.where(iteration + 1 < limit, status, at.MAX_ITER)
        if FAMILY == "omp":
            subtract(u, products, 1.0, gram, n, columns, numbers, iteration if HAS_GRAM else None)
            places, is_old = u + tl.load(columns + slots), slots < iteration
            rounding = tl.load(places, is_old, 0.0)  # which this step mends too
            put(places, 0.0, is_old)
            largest, column = peak(u, n)
            put(columns + iteration, column)
            if HAS_GRAM:
                places = gram + column * n + tl.load(columns + slots)
                put(slopes + slots, tl.load(places, slots <= iteration, 0.0))
            else:
                correlate(slopes, atoms + column * m, atoms, m, columns, iteration + 1)
            grow(numbers, iteration, K)
            slope = tl.where(slots == iteration, tl.load(u + column), rounding)
            left = norm * norm - tl.sum(
                slope * correct(numbers, tl.load(numbers + slots), slope, K)
            )
            status = tl.where(iteration + 1 == k, at.FIXED_POINT, status)
            # A pass over the chosen columns can cost more than the step, so it waits for the end.
            is_far = left > goal * goal + _DOUBT * size * measured
            if tl.where(is_far, status != at.RUNNING, True):
                norm = refine(
                    numbers,
                    columns,
                    iteration + 1,
                    atoms,
                    m,
                    y,
                    residual,
                    at.LEAST_GROWING_PIVOT,
                    K,
                )
                measured = norm
            elif HAS_GRAM:
                norm = tl.sqrt(left)
            else:
                norm = subtract(residual, y, 1.0, atoms, m, columns, numbers, iteration + 1)
            norm = tl.where(largest > 0, norm, float("nan"))  # the column may then be an old one
        else:
            count = tl.where(iteration > 0, k, 0)
            subtract(u, products, alpha, gram, n, columns, numbers, count if HAS_GRAM else None)
            if FAMILY == "hbht" and HAS_GRAM:  # no fit would mend the Gram matrix's rounding
                correlate(slopes, _residual(y, m, iteration), atoms, m, columns, count)
                put(u + tl.load(columns + slots), alpha * tl.load(slopes + slots), slots < count)
            _roll(u, numbers, columns, beta, iteration, k, K)
            largest, _ = peak(u, n)
            choose(columns, u, n, k, tl.minimum(largest, INFINITE))
            chosen = tl.load(columns + slots)
            if FAMILY == "hbht":
                put(numbers + slots, tl.load(u + chosen, slots < k, 0.0))
                norm = subtract(residual, y, 1.0, atoms, m, columns, numbers, k)
                new_mark = _label(y, m, size, iteration + 1, mark, earlier_mark)
                signature = new_mark + (mark << 32)
            else:
                if HAS_GRAM:
                    invert(numbers, block_from_gram(numbers, gram, n, columns, k, K), k, K)
                    correct(numbers, 0.0, tl.load(products + chosen, slots < k, 0.0), K)
                else:
                    invert(numbers, block_from_atoms(atoms, m, chosen, K), k, K)
                    correlate(slopes, y, atoms, m, columns, k)
                    correct(numbers, 0.0, tl.load(slopes + slots), K)
                norm = refine(numbers, columns, k, atoms, m, y, residual, at.LEAST_PIVOT, K)
                new_mark = _fingerprint(chosen)
                signature = new_mark + tl.where(beta != 0, 2 * mark, 0)
            status = _repetition(columns + at.SIGNATURES * K, signature, iteration + 1, status)
            mark, earlier_mark = new_mark, mark
        iteration += 1
        status = tl.where(norm <= goal, at.CONVERGED, status)
        status = tl.where(norm < at.DIVERGENCE * size, status, at.DIVERGED)
        status = tl.where((norm < float("inf")) & (largest < INFINITE), status, at.DECLINED)
        if (keeps_last != 0) | (norm <= kept_norm):
            kept_norm = norm
            put(columns + at.KEPT * K + slots, tl.load(columns + slots))
            put(numbers + at.KEPT * K + slots, tl.load(numbers + slots))

    if status != at.RUNNING:
        status = _answer(numbers, columns, weights, scale, status, K)
        kept_norm *= scale
    put(norms + problem, kept_norm)
    put(ledger + at.STATUS, status)
    put(ledger + at.ITERATIONS, iteration)
    put(ledger + at.MARK, mark)
    put(ledger + at.EARLIER_MARK, earlier_mark)
