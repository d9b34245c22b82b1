// Matrices in double precision, with the same operations for real and for complex numbers.
//
// The scalar type S is double or Complex<double>. A complex row is stored as a plane of real parts
// followed by a plane of imaginary parts, so that its arithmetic never shuffles lanes.
#pragma once

#include "../machine/arena.h"

namespace hb {

using Doubles = Vector<double>;
constexpr int kDoubles = kLanes<double>;

// V is double, or a vector of doubles.
template <class V> struct Complex {
  V re, im;
};

template <class S> constexpr bool kIsComplex = std::is_same_v<S, Complex<double>>;
template <class S> constexpr int kPlanes = kIsComplex<S> ? 2 : 1;
template <class S> using Lanes = std::conditional_t<kIsComplex<S>, Complex<Doubles>, Doubles>;

template <class V> HB_INLINE V conj(V z) { return z; }
template <class V> HB_INLINE V real(V z) { return z; }
template <class V> HB_INLINE V abs_squared(V z) { return z * z; }
template <class V, class F> HB_INLINE V scaled(V z, F factor) { return z * factor; }
template <class V, class A, class B> HB_INLINE void add_product(V& sum, A a, B b) { sum += a * b; }
HB_INLINE double sum_of_lanes(Doubles z) { return sum_lanes<double>(z); }

template <class V> HB_INLINE Complex<V> conj(Complex<V> z) { return {z.re, -z.im}; }
template <class V> HB_INLINE V real(Complex<V> z) { return z.re; }
template <class V> HB_INLINE V abs_squared(Complex<V> z) { return z.re * z.re + z.im * z.im; }
template <class V, class F> HB_INLINE Complex<V> scaled(Complex<V> z, F factor) {
  return {z.re * factor, z.im * factor};
}
template <class V, class A, class B>
HB_INLINE void add_product(Complex<V>& sum, Complex<A> a, Complex<B> b) {
  sum = {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
HB_INLINE Complex<double> sum_of_lanes(Complex<Doubles> z) {
  return {sum_of_lanes(z.re), sum_of_lanes(z.im)};
}

template <class S> HB_INLINE Lanes<S> from_real(Doubles re) {
  if constexpr (kIsComplex<S>) {
    return {re, Doubles{}};
  } else {
    return re;
  }
}

// Returns z / |z|, or `if_zero` for z = 0.
template <class S> S sign_of(S z, S if_zero = {}) {
  const double square = abs_squared(z);
  return square > 0 ? scaled(z, 1 / std::sqrt(square)) : if_zero;
}

template <class S> constexpr S kOne = {1, 0};
template <> inline constexpr double kOne<double> = 1;

// A view of a row. Its operations round lengths up to whole vectors, so the row must be padded.
template <class S> struct Row {
  double* first;
  Index plane;  // the distance from a real part to its imaginary part

  HB_INLINE Row from(Index j) const { return {first + j, plane}; }

  HB_INLINE S operator[](Index j) const {
    if constexpr (kIsComplex<S>) {
      return {first[j], first[j + plane]};
    } else {
      return first[j];
    }
  }
  HB_INLINE void set(Index j, S z) const {
    first[j] = real(z);
    if constexpr (kIsComplex<S>) first[j + plane] = z.im;
  }
  HB_INLINE Lanes<S> lanes(Index j) const {
    if constexpr (kIsComplex<S>) {
      return {load(first + j), load(first + j + plane)};
    } else {
      return load(first + j);
    }
  }
  HB_INLINE void set_lanes(Index j, Lanes<S> z) const {
    store(first + j, real(z));
    if constexpr (kIsComplex<S>) store(first + j + plane, z.im);
  }

  void clear(Index length) const {
    for (Index j = 0; j < length; j += kDoubles) set_lanes(j, Lanes<S>{});
  }
  void assign(Row other, Index length, double factor = 1) const {
    for (Index j = 0; j < length; j += kDoubles) set_lanes(j, scaled(other.lanes(j), factor));
  }
  void add(S factor, Row other, Index length) const {
    const Row self = *this;  // The compiler knows that the stores cannot change a local copy.
    for (Index j = 0; j < length; j += kDoubles) {
      Lanes<S> sum = self.lanes(j);
      add_product(sum, factor, other.lanes(j));
      self.set_lanes(j, sum);
    }
  }

  // Returns the sum of conj(this[j]) * other[j].
  S inner(Row other, Index length) const {
    Lanes<S> sum = {};
    for (Index j = 0; j < length; j += kDoubles) add_product(sum, conj(lanes(j)), other.lanes(j));
    return sum_of_lanes(sum);
  }
  double squared_norm(Index length) const { return real(inner(*this, length)); }
};

// A view of a matrix that is stored row after row.
template <class S> struct Table {
  double* first;
  Index plane;

  static Table allocate(Arena& arena, Index rows, Index length) {
    // This pads to two cache lines of doubles, because `multiply` may take that many at once.
    const Index plane = padded<float>(length);
    return {arena.take<double>(rows * kPlanes<S> * plane), plane};
  }

  HB_INLINE Row<S> operator[](Index i) const { return {first + i * kPlanes<S> * plane, plane}; }
  HB_INLINE Table from_column(Index j) const { return {first + j, plane}; }
  HB_INLINE Table from_row(Index i) const { return {(*this)[i].first, plane}; }
};

// Computes result += sum_i factors[i] * table[i].
template <class S, int Rows = 8 / kPlanes<S>>
void add_table_rows(Row<S> result, Row<S> factors, Table<S> table, Index count, Index length) {
  Index i = 0;
  for (; i + Rows <= count; i += Rows) {
    S f[Rows];
    HB_UNROLL for (int r = 0; r < Rows; r++) f[r] = factors[i + r];
    for (Index j = 0; j < length; j += kDoubles) {
      Lanes<S> sum = result.lanes(j);
      HB_UNROLL for (int r = 0; r < Rows; r++) add_product(sum, f[r], table[i + r].lanes(j));
      result.set_lanes(j, sum);
    }
  }
  if constexpr (Rows > 1) {
    if (i < count) {
      add_table_rows<S, Rows / 2>(result, factors.from(i), table.from_row(i), count - i, length);
    }
  }
}

template <int Rows, class S>
HB_INLINE void multiply_tile(Table<S> result, Table<S> left, Table<S> right, Index depth) {
  constexpr int kWidth = 2 / kPlanes<S>;
  Lanes<S> sums[Rows][kWidth] = {};
  for (Index l = 0; l < depth; l++) {
    HB_UNROLL for (int r = 0; r < Rows; r++) {
      HB_UNROLL for (int w = 0; w < kWidth; w++) {
        add_product(sums[r][w], left[r][l], right[l].lanes(w * kDoubles));
      }
    }
  }
  HB_UNROLL for (int r = 0; r < Rows; r++) {
    HB_UNROLL for (int w = 0; w < kWidth; w++) result[r].set_lanes(w * kDoubles, sums[r][w]);
  }
}

// Computes result = left * right, where `left` is (count, depth) and `right` is (depth, length).
template <class S>
void multiply(Table<S> result, Table<S> left, Table<S> right, Index count, Index depth,
              Index length) {
  for (Index j = 0; j < length; j += 2 / kPlanes<S> * kDoubles) {
    const Table<S> out = result.from_column(j), in = right.from_column(j);
    Index i = 0;
    for (; i + 4 <= count; i += 4) multiply_tile<4>(out.from_row(i), left.from_row(i), in, depth);
    if (count - i == 3) multiply_tile<3>(out.from_row(i), left.from_row(i), in, depth);
    if (count - i == 2) multiply_tile<2>(out.from_row(i), left.from_row(i), in, depth);
    if (count - i == 1) multiply_tile<1>(out.from_row(i), left.from_row(i), in, depth);
  }
}

}  // namespace hb
