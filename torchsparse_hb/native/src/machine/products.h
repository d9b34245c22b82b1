// The vector and matrix products from which the rest of the kernel is built.
//
// A panel is a matrix that is one cache line wide, stored row after row. A wider matrix is stored
// as a sequence of panels, so that a product reads its memory in order.
#pragma once

#include "threads.h"

namespace hb {

// A running sum loses digits in proportion to its length. So long sums are made of partial sums of
// this many terms, which `add_compensated` adds up.
constexpr Index kPartialTerms = 64;

// Moves `partial` into `sum`, as in Kahan summation. The rounding error stays in `partial`, where
// it starts the next partial sum.
template <class V> HB_INLINE void add_compensated(V& sum, V& partial) {
  const V before = sum;
  sum += partial;
  partial -= sum - before;
}

template <class T> void add_compensated(T* __restrict sums, T* __restrict partials, Index length) {
  for (Index i = 0; i < length; i++) add_compensated(sums[i], partials[i]);
}

// A matrix product works on tiles of this many rows and panels, whose sums fit in registers.
constexpr int kTileRows = 8 / kLineVectors, kTilePanels = kLineVectors == 1 ? 3 : 1;
// This many panels share each pass over the other matrix.
constexpr Index kPanelsPerPass = 3;
// Gathering several rows at once keeps more reads in flight, and writes to each page less often.
constexpr int kGatherRows = 4;

// Copies table[rows[r]][columns[j]], for `kGatherRows` rows, into the panels in [first, end).
// `destination(J)` is the address of the first of those rows in panel J.
template <class T, class Destination>
HB_INLINE void gather_rows(const T* table, Index stride, const int* rows, const int* columns,
                           Index first, Index end, Destination destination) {
  const T* from[kGatherRows];
  HB_UNROLL for (int r = 0; r < kGatherRows; r++) from[r] = table + rows[r] * stride;
  for (Index J = first; J < end; J++) {
    T* to = destination(J);
    HB_UNROLL for (int j = 0; j < kLine<T>; j++) {
      const int column = columns[J * kLine<T> + j];
      HB_UNROLL for (int r = 0; r < kGatherRows; r++) to[r * kLine<T> + j] = from[r][column];
    }
  }
}

// Computes sums[r] += sum_l factor(r, l) * panel[l], over the first `depth` rows of the panel.
template <int Rows, class T, class Factor>
HB_INLINE void accumulate(Vector<T> (&sums)[Rows][kLineVectors], const T* panel, Index depth,
                          Factor factor) {
  _Pragma("GCC unroll 4") for (Index l = 0; l < depth; l++) {
    Vector<T> line[kLineVectors];
    HB_UNROLL for (int p = 0; p < kLineVectors; p++) {
      line[p] = load(panel + l * kLine<T> + p * kLanes<T>);
    }
    HB_UNROLL for (int r = 0; r < Rows; r++) {
      const T f = factor(r, l);
      HB_UNROLL for (int p = 0; p < kLineVectors; p++) sums[r][p] += f * line[p];
    }
  }
}

// Writes vectors[i]^T panel to the line at results[i] + offset, for `count` vectors of `depth`
// entries. The order of each sum does not depend on `count`, so neither does its rounding.
template <class T, int Rows = 12 / kLineVectors>
void times_panel(const T* const* vectors, T* const* results, Index count, const T* panel,
                 Index depth, Index offset) {
  constexpr Index kTerms = 2 * kPartialTerms;  // The refinement of a fit removes the extra error.
  for (; count >= Rows; count -= Rows, vectors += Rows, results += Rows) {
    Vector<T> partials[Rows][kLineVectors] = {};
    for (Index first = 0; first < depth; first += kTerms) {
      const T* rows[Rows];
      HB_UNROLL for (int r = 0; r < Rows; r++) rows[r] = vectors[r] + first;
      accumulate<Rows>(partials, panel + first * kLine<T>, std::min(kTerms, depth - first),
                       [&](int r, Index l) { return rows[r][l]; });
      HB_UNROLL for (int r = 0; r < Rows; r++) {
        HB_UNROLL for (int p = 0; p < kLineVectors; p++) {
          T* result = results[r] + offset + p * kLanes<T>;
          Vector<T> sum = first ? load(result) : Vector<T>{};
          add_compensated(sum, partials[r][p]);
          store(result, sum);
        }
      }
    }
  }
  if constexpr (Rows > 1) {
    if (count) times_panel<T, Rows - 1>(vectors, results, count, panel, depth, offset);
  }
}

// The addresses of some rows. They are given as a list, or as a table with optional row indices.
template <class T> struct RowSet {
  RowSet(const T* const* listed) : listed_(listed) {}
  RowSet(const T* table, Index stride, const int* indices = nullptr)
      : table_(table), stride_(stride), indices_(indices) {}

  const T* operator()(Index j) const {
    return listed_ ? listed_[j] : table_ + (indices_ ? indices_[j] : j) * stride_;
  }

 private:
  const T* const* listed_ = nullptr;
  const T* table_ = nullptr;
  Index stride_ = 0;
  const int* indices_ = nullptr;
};

// Computes result = base + sign * sum_j factors[j] * row(j), for j in [first, count). It reads only
// a few rows at a time, so that the hardware can prefetch all of them.
template <class T, class Stored = T, int Rows = 8>
__attribute__((noinline)) void add_rows(T* result, const T* base, Index length,
                                        const RowSet<Stored>& row, const T* factors, Index count,
                                        T sign, Index first = 0) {
  for (; first + Rows <= count; first += Rows, base = result) {
    const Stored* rows[Rows];
    T f[Rows];
    HB_UNROLL for (int r = 0; r < Rows; r++) {
      rows[r] = row(first + r);
      f[r] = sign * factors[first + r];
    }
    Index i = 0;
    for (; i + kLine<T> <= length; i += kLine<T>) {
      Vector<T> sums[kLineVectors];
      HB_UNROLL for (int p = 0; p < kLineVectors; p++) sums[p] = load(base + i + p * kLanes<T>);
      HB_UNROLL for (int r = 0; r < Rows; r++) {
        HB_UNROLL for (int p = 0; p < kLineVectors; p++) {
          sums[p] += f[r] * load_as<T>(rows[r] + i + p * kLanes<T>);
        }
      }
      HB_UNROLL for (int p = 0; p < kLineVectors; p++) store(result + i + p * kLanes<T>, sums[p]);
    }
    for (; i < length; i++) {
      T sum = base[i];
      for (int r = 0; r < Rows; r++) sum += f[r] * rows[r][i];
      result[i] = sum;
    }
  }
  if constexpr (Rows > 1) {
    if (first < count) {
      return add_rows<T, Stored, Rows - 1>(result, base, length, row, factors, count, sign, first);
    }
  }
  if (base != result) std::copy_n(base, length, result);
}

// Computes products[a][b] = <left[a], right[b]>, for padded vectors.
template <int A, int B, class T, class Left, class Right>
HB_INLINE void inner_products(const Left* const* left, const Right* const* right, Index length,
                              T (&products)[A][B]) {
  constexpr Index kDepth = kPartialTerms * kLanes<T>;
  Vector<T> sums[A][B] = {}, partials[A][B] = {};
  for (Index first = 0; first < length; first += kDepth) {
    for (Index i = first; i < std::min(length, first + kDepth); i += kLanes<T>) {
      HB_UNROLL for (int a = 0; a < A; a++) {
        HB_UNROLL for (int b = 0; b < B; b++) {
          partials[a][b] += load_as<T>(left[a] + i) * load_as<T>(right[b] + i);
        }
      }
    }
    HB_UNROLL for (int a = 0; a < A; a++) {
      HB_UNROLL for (int b = 0; b < B; b++) add_compensated(sums[a][b], partials[a][b]);
    }
  }
  HB_UNROLL for (int a = 0; a < A; a++) {
    HB_UNROLL for (int b = 0; b < B; b++) products[a][b] = sum_lanes<T>(sums[a][b]);
  }
}

// Returns <a, b> without compensation. The length must be at most `kPartialTerms` whole lines.
template <class T, class Stored> HB_INLINE T short_dot(const Stored* a, const T* b, Index length) {
  Vector<T> sums[kLineVectors] = {};
  for (Index i = 0; i < length; i += kLine<T>) {
    HB_UNROLL for (int p = 0; p < kLineVectors; p++) {
      sums[p] += load_as<T>(a + i + p * kLanes<T>) * load(b + i + p * kLanes<T>);
    }
  }
  for (int p = 1; p < kLineVectors; p++) sums[0] += sums[p];
  return sum_lanes<T>(sums[0]);
}

template <class T, class Stored> T dot(const Stored* a, const T* b, Index length) {
  constexpr Index kDepth = kPartialTerms * kLine<T>;
  const Index tail = length / kLine<T> * kLine<T>;
  T sum = 0, partial = 0;
  for (Index i = tail; i < length; i++) partial += a[i] * b[i];
  for (Index first = 0; first < tail; first += kDepth) {
    partial += short_dot(a + first, b + first, std::min(kDepth, tail - first));
    add_compensated(sum, partial);
  }
  return sum + partial;
}

// Computes products[j] = <columns[j], vector>.
template <class T, class Stored>
void correlate_columns(const Stored* const* columns, Index count, const T* vector, Index length,
                       T* products) {
  Index j = 0;
  for (; j + 4 <= count; j += 4) {
    T four[1][4];
    inner_products(&vector, columns + j, length, four);
    std::copy_n(four[0], 4, products + j);
  }
  for (; j < count; j++) products[j] = dot(columns[j], vector, length);
}

// Calls write(i, j, <columns[i], columns[j]>) for all i <= j with j in [first_new, count). The
// columns are padded to `length`. The rounding of a product does not depend on i and j.
template <class T, class Stored, class Write>
void gram_entries(const Team& team, const Stored* const* columns, Index first_new, Index count,
                  Index length, Write write) {
  // Threads share out square tiles of the Gram matrix. `kDepth` entries of each of a tile's columns
  // fit in the cache, and the sums of `kLeft` by `kRight` products fit in registers.
  constexpr Index kTile = 48, kDepth = kPartialTerms * kLanes<T>;
  constexpr int kLeft = kLineVectors == 1 ? 4 : kLineVectors == 2 ? 3 : 2, kRight = 4;
  const Index tiles_down = ceil_div(count, kTile),
              tiles_across = ceil_div(count - first_new, kTile);
  const Index entries = (count * count - first_new * first_new) * length / kLine<T>;
  team.for_each_item(entries, tiles_down * tiles_across, [&](Index tile) {
    const Index first_i = tile % tiles_down * kTile;
    const Index first_j = first_new + tile / tiles_down * kTile;
    const Index width = std::min(kTile, count - first_j);
    T sums[kTile][kTile], partials[kTile][kTile];
    for (Index start = 0; start < length; start += kDepth) {
      const Index depth = std::min(kDepth, length - start);
      // Past the end, the last column is repeated. Those products are never written.
      const auto segment = [&](Index j) { return columns[std::min(j, count - 1)] + start; };
      for (Index j = 0; j < width; j += kRight) {
        const Index height = std::min({kTile, count - first_i, first_j + j + kRight - first_i});
        for (Index i = 0; i < height; i += kLeft) {
          const Stored *left[kLeft], *right[kRight];
          for (int a = 0; a < kLeft; a++) left[a] = segment(first_i + i + a);
          for (int b = 0; b < kRight; b++) right[b] = segment(first_j + j + b);
          T products[kLeft][kRight];
          inner_products(left, right, depth, products);
          for (int a = 0; a < kLeft; a++) {
            for (int b = 0; b < kRight; b++) {
              T &sum = sums[i + a][j + b], &partial = partials[i + a][j + b];
              if (start == 0) sum = partial = 0;
              partial += products[a][b];
              add_compensated(sum, partial);
            }
          }
        }
      }
    }
    for (Index j = 0; j < width; j++) {
      for (Index i = 0; i < kTile && first_i + i <= first_j + j; i++) {
        write(first_i + i, first_j + j, sums[i][j]);
      }
    }
  });
}

}  // namespace hb
