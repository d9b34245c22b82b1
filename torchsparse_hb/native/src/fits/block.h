// A symmetric block of inner products, and its Cholesky factor U in the same place.
//
// Only the upper triangle is kept, in strips. Strip J holds the rows down to its own diagonal, so
// both operands of every product are contiguous, and one loop serves all sizes.
#pragma once

#include "../machine/arena.h"
#include "../machine/new_products.h"

namespace hb {

template <class T> class Block {
  static constexpr int L = kLine<T>, R = kTileRows;
  static constexpr Index kDepth = 64;  // columns to a panel, in `of_rows`

 public:
  static Index bytes_for(Index side) {
    const Index strips = padded<T>(side) / L;
    return strips * (strips + 1) / 2 * L * kLineBytes;
  }

  // For up to `side` rows. Blocks that are never in use together may share their `entries`.
  Block(Arena& arena, const Team& team, void* entries, Index side)
      : team_(team),
        entries_(static_cast<T*>(entries)),
        inverse_pivots_(arena.take<T>(side)),
        scratch_(arena.take<T>(padded<T>(side) * kDepth)),
        places_(arena.take<int>(padded<T>(side))) {}

  // The entries table[chosen[i]][chosen[j]].
  void gather(const T* table, Index stride, const List<int>& chosen) {
    resize(chosen.size());
    if (size_ == 0) return;
    int* places = places_;
    std::fill(std::copy(chosen.begin(), chosen.end(), places), places + strips_ * L, chosen[0]);
    for (Index i = 0; i < size_; i += kRowsAtOnce) {
      gather_lines(table, stride, places + i, places, i / L, strips_,
                   [&](Index J) { return strip(J) + i * L; });
    }
  }

  template <class Entry> void fill(Index size, Entry entry) {
    resize(size);
    for (Index J = 0; J < strips_; J++) {
      for (Index i = 0; i < J * L + width_of(J); i++) {
        for (int j = 0; j < L; j++) strip(J)[i * L + j] = j < width_of(J) ? entry(i, J * L + j) : 0;
      }
    }
  }

  // The inner products of padded columns.
  template <class Stored> void of_columns(const Stored* const* columns, Index count, Index length) {
    resize(count);
    std::fill_n(strip(strips_ - 1), strips_ * L * L, T(0));
    for_new_products<T>(team_, columns, 0, count, length, [&](Index i, Index j, T product) {
      strip(j / L)[i * L + j % L] = product;
      if (i / L == j / L) strip(j / L)[j * L + i % L] = product;
    });
  }

  // The inner products of the `rows` rows that padded columns make up.
  template <class Stored> void of_rows(const Stored* const* columns, Index count, Index rows) {
    resize(rows);
    std::fill(strip(0), strip(strips_), T(0));
    T* panel = scratch_;
    for (Index first = 0; first < count && !team_.cancelled(); first += kDepth) {
      const Index depth = std::min(kDepth, count - first);
      for (Index l = 0; l < depth; l++) {
        for (Index J = 0; J < strips_; J++) {
          std::copy_n(columns[first + l] + J * L, L, panel + (J * kDepth + l) * L);
        }
      }
      team_.help(rows * rows * depth / L, strips_, [&](Index item) {
        const Index J = strips_ - 1 - item;
        for (Index i = 0; i < (J + 1) * L; i += R) {
          Vector<T> sums[R][kParts] = {};
          const T* factors = panel + i / L * kDepth * L + i % L;
          accumulate<R>(sums, panel + J * kDepth * L, depth,
                        [&](int r, Index l) { return factors[l * L + r]; });
          HB_UNROLL for (int r = 0; r < R; r++) {
            HB_UNROLL for (int p = 0; p < kParts; p++) {
              T* entries = strip(J) + (i + r) * L + p * kLanes<T>;
              store(entries, load(entries) + sums[r][p]);
            }
          }
        }
      });
    }
  }

  // results[v] = block * vectors[v], all padded, in one pass. Only before `factor`.
  template <int V> void times(T* const (&vectors)[V], T* const (&results)[V]) {
    T* across = zeroed(scratch_, strips_ * L * V * kLanes<T>);  // what rows owe to later strips
    for (Index J = 0; J < strips_; J++) {
      Vector<T> sums[V][kParts] = {};
      accumulate<V>(sums, strip(J) + J * L * L, width_of(J),
                    [&](int v, Index l) { return vectors[v][J * L + l]; });
      for (int v = 0; v < V; v++) std::memcpy(results[v] + J * L, sums[v], kLineBytes);
    }
    for (Index first = 0; first < strips_; first += kAbreast) {
      const bool is_full = first + kAbreast <= strips_;
      if (is_full) multiply<kAbreast>(first, 0, first * L, vectors, results, across);
      for (Index J = first; J < std::min<Index>(first + kAbreast, strips_); J++) {
        multiply<1>(J, is_full * first * L, J * L, vectors, results, across);
      }
    }
    for (int v = 0; v < V; v++) {
      for (Index i = 0; i < size_; i++) {
        results[v][i] += total<T>(load(across + (i * V + v) * kLanes<T>));
      }
      std::fill(results[v] + size_, results[v] + strips_ * L, T(0));
    }
  }

  // Returns the least pivot relative to its diagonal entry, or 0 if there is no factor.
  T factor() {
    T least = 1;
    for (Index first = 0; first < strips_; first += kGroup) {
      if (team_.cancelled()) return 0;
      const Index last = std::min(first + kGroup, strips_);
      for (Index i = 0; i < first * L; i += R) {
        Index J = first;
        for (; J + kAbreast <= last; J += kAbreast) eliminate<kAbreast>(J, i);
        for (; J < last; J++) eliminate<1>(J, i);
      }
      for (Index J = first; J < last; J++) {
        for (Index i = first * L; i < J * L; i += R) eliminate<1>(J, i);
        for (Index i = J * L; i < J * L + width_of(J); i += R) {
          if (!eliminate<1, true>(J, i, &least)) return 0;
        }
      }
    }
    return least;
  }

  // Overwrites the padded b with block^-1 b, and returns <b, block^-1 b>.
  T solve(T* b) const {
    const T* inverse = inverse_pivots_;
    T energy = 0;
    for (Index J = 0; J < strips_; J++) {
      Vector<T> sums[1][kParts] = {};
      accumulate<1>(sums, strip(J), J * L, [&](int, Index l) { return b[l]; });
      for (Index i = J * L; i < J * L + width_of(J); i++) {
        T taken[L];
        HB_UNROLL for (int p = 0; p < kParts; p++) store(taken + p * kLanes<T>, sums[0][p]);
        const T value = b[i] = (b[i] - taken[i % L]) * inverse[i];
        energy += value * value;
        accumulate<1>(sums, strip(J) + i * L, 1, [&](int, Index) { return value; });
      }
    }
    std::fill(b + size_, b + strips_ * L, T(0));
    for (Index J = strips_; J-- > 0;) {
      const T* diagonal = strip(J) + J * L * L;
      T* own = b + J * L;
      for (Index i = width_of(J); i-- > 0;) {
        const T value = own[i] *= inverse[J * L + i];
        for (Index above = i; above-- > 0;) own[above] -= diagonal[above * L + i] * value;
      }
      for (Index i = 0; i < J * L; i++) b[i] -= short_dot(strip(J) + i * L, own, L);
    }
    return energy;
  }

 private:
  // Adds what the rows from `top` to `bottom`, of W strips from J on, give to both triangles.
  template <int W, int V>
  HB_INLINE void multiply(Index J, Index top, Index bottom, T* const (&vectors)[V],
                          T* const (&results)[V], T* across) {
    constexpr int kWidth = W * kParts;
    const T* strips[kWidth];
    Vector<T> own[V][kWidth], sums[V][kWidth], entries[kWidth];
    HB_UNROLL for (int p = 0; p < kWidth; p++) {
      strips[p] = part_of_strip(J, p);
      HB_UNROLL for (int v = 0; v < V; v++) {
        own[v][p] = load(vectors[v] + J * L + p * kLanes<T>);
        sums[v][p] = load(results[v] + J * L + p * kLanes<T>);
      }
    }
    for (Index i = top; i < bottom; i++) {
      HB_UNROLL for (int p = 0; p < kWidth; p++) entries[p] = load(strips[p] + i * L);
      HB_UNROLL for (int v = 0; v < V; v++) {
        Vector<T> row = load(across + (i * V + v) * kLanes<T>);
        HB_UNROLL for (int p = 0; p < kWidth; p++) {
          sums[v][p] += vectors[v][i] * entries[p];
          row += own[v][p] * entries[p];
        }
        store(across + (i * V + v) * kLanes<T>, row);
      }
    }
    HB_UNROLL for (int p = 0; p < kWidth; p++) {
      HB_UNROLL for (int v = 0; v < V; v++) store(results[v] + J * L + p * kLanes<T>, sums[v][p]);
    }
  }

  // Finishes R rows from i on, in W strips from J on. False if a pivot is not positive.
  template <int W, bool OnDiagonal = false>
  HB_INLINE bool eliminate(Index J, Index i, T* least = nullptr) {
    constexpr int kWidth = W * kParts;
    const T* factors = strip(i / L) + i % L;
    T* strips[kWidth];
    HB_UNROLL for (int p = 0; p < kWidth; p++) strips[p] = part_of_strip(J, p);
    Vector<T> sums[R][kWidth] = {}, row[kWidth];
    _Pragma("GCC unroll 2") for (Index l = 0; l < i * L; l += L) {
      HB_UNROLL for (int p = 0; p < kWidth; p++) row[p] = load(strips[p] + l);
      HB_UNROLL for (int r = 0; r < R; r++) {
        HB_UNROLL for (int p = 0; p < kWidth; p++) sums[r][p] += factors[l + r] * row[p];
      }
    }
    HB_UNROLL for (int r = 0; r < R; r++) {
      if (OnDiagonal && i + r >= size_) continue;
      const Index at = (i + r) * L;
      HB_UNROLL for (int p = 0; p < kWidth; p++) row[p] = load(strips[p] + at) - sums[r][p];
      if constexpr (OnDiagonal) {
        const T diagonal = factors[at + r];
        HB_UNROLL for (int p = 0; p < kWidth; p++) store(strips[p] + at, row[p]);
        const T pivot = diagonal == 0 ? 1 : factors[at + r];  // a zero column gets the value 0
        if (!(pivot > 0)) return false;
        if (diagonal != 0) *least = std::min(*least, pivot / diagonal);
        inverse_pivots_[i + r] = std::sqrt(pivot) * (1 / pivot);
      }
      HB_UNROLL for (int p = 0; p < kWidth; p++)
          store(strips[p] + at, row[p] *= inverse_pivots_[i + r]);
      HB_UNROLL for (int later = r + 1; later < R; later++) {
        HB_UNROLL for (int p = 0; p < kWidth; p++) sums[later][p] += factors[at + later] * row[p];
      }
    }
    return true;
  }

  // Rows past the size are never read. Lanes past it hold some other column, and reach no result.
  void resize(Index size) {
    size_ = size;
    strips_ = padded<T>(size) / L;
  }

  T* strip(Index J) const { return entries_ + J * (J + 1) / 2 * L * L; }
  // Where the vector number p of a row starts, counting on through the strips from J.
  T* part_of_strip(Index J, int p) const { return strip(J + p / kParts) + p % kParts * kLanes<T>; }
  Index width_of(Index J) const { return std::min<Index>(L, size_ - J * L); }

  const Team& team_;
  Index size_ = 0, strips_ = 0;
  T *entries_, *inverse_pivots_, *scratch_;
  int* places_;
};

}  // namespace hb
