// The few products that everything else is made of.
//
// A strip is a matrix one cache line wide, stored row after row.
#pragma once

#include "simd.h"

namespace hb {

// A running sum loses digits in proportion to its length, so each is cut into runs this long.
constexpr Index kRun = 64;

// Moves a finished run into `sum`. What rounding loses stays in `run`, and starts the next one.
template <class V> HB_INLINE void bank(V& sum, V& run) {
  const V before = sum;
  sum += run;
  run -= sum - before;
}

template <class T> void bank_each(T* __restrict sums, T* __restrict runs, Index length) {
  for (Index i = 0; i < length; i++) bank(sums[i], runs[i]);
}

// A product of matrices works on tiles whose sums fit in registers: so many rows, of so many strips
// abreast. A group of strips shares each pass over the other matrix.
constexpr int kTileRows = 8 / kParts, kAbreast = kParts == 1 ? 3 : 1;
constexpr Index kGroup = 3;

// A few rows at a time keep more reads in flight, and write to each page less often.
constexpr int kRowsAtOnce = 4;

// Copies table[rows[r]][columns[j]] to the lines from `lines_of(J)` on, for strips `first` to
// `last`.
template <class T, class Lines>
HB_INLINE void gather_lines(const T* table, Index stride, const int* rows, const int* columns,
                            Index first, Index last, Lines lines_of) {
  const T* from[kRowsAtOnce];
  HB_UNROLL for (int r = 0; r < kRowsAtOnce; r++) from[r] = table + rows[r] * stride;
  for (Index J = first; J < last; J++) {
    T* lines = lines_of(J);
    HB_UNROLL for (int j = 0; j < kLine<T>; j++) {
      const int column = columns[J * kLine<T> + j];
      HB_UNROLL for (int r = 0; r < kRowsAtOnce; r++) lines[r * kLine<T> + j] = from[r][column];
    }
  }
}

// Adds sum_l factor(r, l) * strip[l] to each of `Rows` lines, which stay in registers.
template <int Rows, class T, class Factor>
HB_INLINE void accumulate(Vector<T> (&sums)[Rows][kParts], const T* strip, Index depth,
                          Factor factor) {
  _Pragma("GCC unroll 4") for (Index l = 0; l < depth; l++) {
    Vector<T> line[kParts];
    HB_UNROLL for (int p = 0; p < kParts; p++) line[p] = load(strip + l * kLine<T> + p * kLanes<T>);
    HB_UNROLL for (int r = 0; r < Rows; r++) {
      const T f = factor(r, l);
      HB_UNROLL for (int p = 0; p < kParts; p++) sums[r][p] += f * line[p];
    }
  }
}

// results[i][at...] = vectors[i] times the strip. Each sum has the same order whatever the count.
template <class T, int Rows = 12 / kParts>
void times_strip(const T* const* vectors, T* const* results, Index count, const T* strip,
                 Index depth, Index at) {
  for (; count >= Rows; count -= Rows, vectors += Rows, results += Rows) {
    Vector<T> runs[Rows][kParts] = {};
    for (Index first = 0; first < depth; first += 2 * kRun) {  // fits refine away more
      const T* rows[Rows];
      HB_UNROLL for (int r = 0; r < Rows; r++) rows[r] = vectors[r] + first;
      accumulate<Rows>(runs, strip + first * kLine<T>, std::min(2 * kRun, depth - first),
                       [&](int r, Index l) { return rows[r][l]; });
      HB_UNROLL for (int r = 0; r < Rows; r++) {
        HB_UNROLL for (int p = 0; p < kParts; p++) {
          T* place = results[r] + at + p * kLanes<T>;
          Vector<T> sum = first ? load(place) : Vector<T>{};
          bank(sum, runs[r][p]);
          store(place, sum);
        }
      }
    }
  }
  if constexpr (Rows > 1) {
    if (count) times_strip<T, Rows - 1>(vectors, results, count, strip, depth, at);
  }
}

// Rows that are listed, or else lie `stride` apart and may be picked by number.
template <class T> struct RowSet {
  RowSet(const T* const* listed) : listed_(listed) {}
  RowSet(const T* table, Index stride, const int* picks = nullptr)
      : table_(table), stride_(stride), picks_(picks) {}

  const T* operator()(Index j) const {
    return listed_ ? listed_[j] : table_ + (picks_ ? picks_[j] : j) * stride_;
  }

 private:
  const T* const* listed_ = nullptr;
  const T* table_ = nullptr;
  Index stride_ = 0;
  const int* picks_ = nullptr;
};

// result = base + sign * sum_j factors[j] * row(j). A few rows at a time keep prefetching alive.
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
      Vector<T> sums[kParts];
      HB_UNROLL for (int p = 0; p < kParts; p++) sums[p] = load(base + i + p * kLanes<T>);
      HB_UNROLL for (int r = 0; r < Rows; r++) {
        HB_UNROLL for (int p = 0; p < kParts; p++) sums[p] +=
            f[r] * load_as<T>(rows[r] + i + p * kLanes<T>);
      }
      HB_UNROLL for (int p = 0; p < kParts; p++) store(result + i + p * kLanes<T>, sums[p]);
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

// The inner products of `A` vectors with `B` others, all padded.
template <int A, int B, class T, class Left, class Right>
HB_INLINE void inner_products(const Left* const* left, const Right* const* right, Index length,
                              T (&products)[A][B]) {
  Vector<T> sums[A][B] = {}, runs[A][B] = {};
  for (Index first = 0; first < length; first += kRun * kLanes<T>) {
    for (Index i = first; i < std::min(length, first + kRun * kLanes<T>); i += kLanes<T>) {
      HB_UNROLL for (int a = 0; a < A; a++) {
        HB_UNROLL for (int b = 0; b < B; b++) {
          runs[a][b] += load_as<T>(left[a] + i) * load_as<T>(right[b] + i);
        }
      }
    }
    HB_UNROLL for (int a = 0; a < A; a++) {
      HB_UNROLL for (int b = 0; b < B; b++) bank(sums[a][b], runs[a][b]);
    }
  }
  HB_UNROLL for (int a = 0; a < A; a++) {
    HB_UNROLL for (int b = 0; b < B; b++) products[a][b] = total<T>(sums[a][b]);
  }
}

// Over one run at most, which must be whole lines.
template <class T, class Stored> HB_INLINE T short_dot(const Stored* a, const T* b, Index length) {
  Vector<T> sums[kParts] = {};
  for (Index i = 0; i < length; i += kLine<T>) {
    HB_UNROLL for (int p = 0; p < kParts; p++) {
      sums[p] += load_as<T>(a + i + p * kLanes<T>) * load(b + i + p * kLanes<T>);
    }
  }
  for (int p = 1; p < kParts; p++) sums[0] += sums[p];
  return total<T>(sums[0]);
}

template <class T, class Stored> T dot(const Stored* a, const T* b, Index length) {
  const Index lines = length / kLine<T> * kLine<T>;
  T sum = 0, run = 0;
  for (Index i = lines; i < length; i++) run += a[i] * b[i];
  for (Index first = 0; first < lines; first += kRun * kLine<T>) {
    run += short_dot(a + first, b + first, std::min(kRun * kLine<T>, lines - first));
    bank(sum, run);
  }
  return sum + run;
}

// products[j] = <columns[j], vector>.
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

}  // namespace hb
