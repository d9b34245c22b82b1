// A symmetric matrix M, and its Cholesky factorisation M = U^T U in place.
//
// Only the upper triangle is stored, in panels of L columns. Panel J holds its rows from the top
// down to the end of its diagonal block. So both operands of every product are contiguous, and the
// same loops serve all sizes.
#pragma once

#include "../machine/arena.h"
#include "../machine/products.h"

namespace hb {

template <class T> class SymmetricMatrix {
  static constexpr int L = kLine<T>;
  static constexpr Index kPackedColumns = 64;  // that `set_to_row_products` takes at a time

 public:
  static Index bytes_for(Index size) {
    const Index panels = padded<T>(size) / L;
    return panels * (panels + 1) / 2 * L * kLineBytes;
  }

  // `memory` has `bytes_for(max_size)` bytes. Matrices that are never in use together may share it.
  SymmetricMatrix(Arena& arena, const Team& team, void* memory, Index max_size)
      : team_(team),
        entries_(static_cast<T*>(memory)),
        inverse_diagonal_(arena.take<T>(max_size)),
        scratch_(arena.take<T>(padded<T>(max_size) * kPackedColumns)),
        padded_indices_(arena.take<int>(padded<T>(max_size))) {}

  // Sets entry (i, j) to table[indices[i]][indices[j]].
  void gather(const T* table, Index stride, const List<int>& indices) {
    resize(indices.size());
    if (size_ == 0) return;
    int* padding = std::copy(indices.begin(), indices.end(), padded_indices_);
    std::fill(padding, padded_indices_ + panels_ * L, indices[0]);
    for (Index i = 0; i < size_; i += kGatherRows) {
      gather_rows(table, stride, padded_indices_ + i, padded_indices_, i / L, panels_,
                  [&](Index J) { return panel(J) + i * L; });
    }
  }

  // Sets entry (i, j) to entry(i, j).
  template <class Entry> void fill(Index size, Entry entry) {
    resize(size);
    for (Index J = 0; J < panels_; J++) {
      for (Index i = 0; i < J * L + width_of(J); i++) {
        for (int j = 0; j < L; j++) panel(J)[i * L + j] = j < width_of(J) ? entry(i, J * L + j) : 0;
      }
    }
  }

  // Sets M = C^T C, where C consists of `count` columns that are padded to `length`.
  template <class Stored>
  void set_to_column_products(const Stored* const* columns, Index count, Index length) {
    resize(count);
    std::fill_n(panel(panels_ - 1), panels_ * L * L, T(0));
    gram_entries<T>(team_, columns, 0, count, length, [&](Index i, Index j, T product) {
      panel(j / L)[i * L + j % L] = product;
      if (i / L == j / L)
        panel(j / L)[j * L + i % L] = product;  // Diagonal blocks are stored whole.
    });
  }

  // Sets M = C C^T, where C consists of `count` padded columns of `rows` entries.
  template <class Stored>
  void set_to_row_products(const Stored* const* columns, Index count, Index rows) {
    resize(rows);
    std::fill(panel(0), panel(panels_), T(0));
    T* packed = scratch_;  // some rows of C^T, in panels
    for (Index first = 0; first < count && !team_.cancelled(); first += kPackedColumns) {
      const Index depth = std::min(kPackedColumns, count - first);
      for (Index l = 0; l < depth; l++) {
        for (Index J = 0; J < panels_; J++) {
          std::copy_n(columns[first + l] + J * L, L, packed + (J * kPackedColumns + l) * L);
        }
      }
      team_.for_each_item(rows * rows * depth / L, panels_, [&](Index item) {
        const Index J = panels_ - 1 - item;  // The tallest panels go first, to balance the threads.
        for (Index i = 0; i < (J + 1) * L; i += kTileRows) {
          Vector<T> sums[kTileRows][kLineVectors] = {};
          const T* factors = packed + i / L * kPackedColumns * L + i % L;
          accumulate<kTileRows>(sums, packed + J * kPackedColumns * L, depth,
                                [&](int r, Index l) { return factors[l * L + r]; });
          HB_UNROLL for (int r = 0; r < kTileRows; r++) {
            HB_UNROLL for (int p = 0; p < kLineVectors; p++) {
              T* entries = panel(J) + (i + r) * L + p * kLanes<T>;
              store(entries, load(entries) + sums[r][p]);
            }
          }
        }
      });
    }
  }

  // Computes results[v] = M vectors[v] for V padded vectors, in one pass. M must not be factored.
  template <int V> void multiply(T* const (&vectors)[V], T* const (&results)[V]) {
    // For each row and vector, this holds a SIMD vector of sums over the panels to the right.
    T* row_sums = zeroed(scratch_, panels_ * L * V * kLanes<T>);
    for (Index J = 0; J < panels_; J++) {  // The diagonal blocks come first.
      Vector<T> sums[V][kLineVectors] = {};
      accumulate<V>(sums, panel(J) + J * L * L, width_of(J),
                    [&](int v, Index l) { return vectors[v][J * L + l]; });
      for (int v = 0; v < V; v++) std::memcpy(results[v] + J * L, sums[v], kLineBytes);
    }
    for (Index first = 0; first < panels_; first += kTilePanels) {
      Index rows_done = 0;
      if (first + kTilePanels <= panels_) {
        rows_done = first * L;
        multiply_off_diagonal<kTilePanels>(first, 0, rows_done, vectors, results, row_sums);
      }
      for (Index J = first; J < std::min<Index>(first + kTilePanels, panels_); J++) {
        multiply_off_diagonal<1>(J, rows_done, J * L, vectors, results, row_sums);
      }
    }
    for (int v = 0; v < V; v++) {
      for (Index i = 0; i < size_; i++) {
        results[v][i] += sum_lanes<T>(load(row_sums + (i * V + v) * kLanes<T>));
      }
      std::fill(results[v] + size_, results[v] + panels_ * L, T(0));
    }
  }

  // Overwrites M with U, a few panels at a time, each from the top down. Returns the least ratio of
  // a pivot to its diagonal entry of M, or 0 if M is not positive definite. Zero columns are
  // ignored.
  T factor() {
    T min_pivot = 1;
    for (Index first = 0; first < panels_; first += kPanelsPerPass) {
      if (team_.cancelled()) return 0;
      const Index end = std::min(first + kPanelsPerPass, panels_);
      for (Index i = 0; i < first * L; i += kTileRows) {
        Index J = first;
        for (; J + kTilePanels <= end; J += kTilePanels) factor_tile<kTilePanels>(J, i);
        for (; J < end; J++) factor_tile<1>(J, i);
      }
      for (Index J = first; J < end; J++) {
        for (Index i = first * L; i < J * L; i += kTileRows) factor_tile<1>(J, i);
        for (Index i = J * L; i < J * L + width_of(J); i += kTileRows) {
          if (!factor_tile<1, /*OnDiagonal=*/true>(J, i, &min_pivot)) return 0;
        }
      }
    }
    return min_pivot;
  }

  // After `factor`, overwrites the padded b with M^-1 b, and returns b^T M^-1 b.
  T solve(T* b) const {
    // Forward substitution gives z = U^-T b, and b^T M^-1 b is ||z||^2.
    const T* inverse_diagonal = inverse_diagonal_;
    T z_squared = 0;
    for (Index J = 0; J < panels_; J++) {
      Vector<T> sums[1][kLineVectors] = {};
      accumulate<1>(sums, panel(J), J * L, [&](int, Index l) { return b[l]; });
      for (Index i = J * L; i < J * L + width_of(J); i++) {
        T known[L];
        HB_UNROLL for (int p = 0; p < kLineVectors; p++) store(known + p * kLanes<T>, sums[0][p]);
        const T z = (b[i] - known[i % L]) * inverse_diagonal[i];
        b[i] = z;
        z_squared += z * z;
        accumulate<1>(sums, panel(J) + i * L, 1, [&](int, Index) { return z; });
      }
    }
    std::fill(b + size_, b + panels_ * L, T(0));
    // Back substitution gives U^-1 z.
    for (Index J = panels_; J-- > 0;) {
      const T* diagonal_block = panel(J) + J * L * L;
      T* line = b + J * L;
      for (Index i = width_of(J); i-- > 0;) {
        line[i] *= inverse_diagonal[J * L + i];
        const T value = line[i];
        for (Index above = i; above-- > 0;) line[above] -= diagonal_block[above * L + i] * value;
      }
      for (Index i = 0; i < J * L; i++) b[i] -= short_dot(panel(J) + i * L, line, L);
    }
    return z_squared;
  }

 private:
  // Multiplies by the rows [top, bottom) of some panels from J on. Each entry M_ij is used twice:
  // it adds M_ij v_i to results[j], and M_ij v_j to the `row_sums` of row i.
  template <int Panels, int V>
  HB_INLINE void multiply_off_diagonal(Index J, Index top, Index bottom, T* const (&vectors)[V],
                                       T* const (&results)[V], T* row_sums) {
    constexpr int kVectors = Panels * kLineVectors;
    const T* first_row[kVectors];
    Vector<T> inputs[V][kVectors], sums[V][kVectors], entries[kVectors];
    HB_UNROLL for (int p = 0; p < kVectors; p++) {
      first_row[p] = vector_in_first_row(J, p);
      HB_UNROLL for (int v = 0; v < V; v++) {
        inputs[v][p] = load(vectors[v] + J * L + p * kLanes<T>);
        sums[v][p] = load(results[v] + J * L + p * kLanes<T>);
      }
    }
    for (Index i = top; i < bottom; i++) {
      HB_UNROLL for (int p = 0; p < kVectors; p++) entries[p] = load(first_row[p] + i * L);
      HB_UNROLL for (int v = 0; v < V; v++) {
        Vector<T> row_sum = load(row_sums + (i * V + v) * kLanes<T>);
        HB_UNROLL for (int p = 0; p < kVectors; p++) {
          sums[v][p] += vectors[v][i] * entries[p];
          row_sum += inputs[v][p] * entries[p];
        }
        store(row_sums + (i * V + v) * kLanes<T>, row_sum);
      }
    }
    HB_UNROLL for (int p = 0; p < kVectors; p++) {
      HB_UNROLL for (int v = 0; v < V; v++) store(results[v] + J * L + p * kLanes<T>, sums[v][p]);
    }
  }

  // Computes U_ij = (M_ij - sum_{l < i} U_li U_lj) / U_ii in the tile that starts at row i and
  // panel J. A tile on the diagonal also finds its U_ii, and fails if a pivot is not positive.
  template <int Panels, bool OnDiagonal = false>
  HB_INLINE bool factor_tile(Index J, Index i, T* min_pivot = nullptr) {
    constexpr int kVectors = Panels * kLineVectors;
    const T* column_i = panel(i / L) + i % L;  // column_i[l * L + r] is entry (l, i + r).
    T* first_row[kVectors];
    HB_UNROLL for (int p = 0; p < kVectors; p++) first_row[p] = vector_in_first_row(J, p);

    // Sum over the rows above the tile.
    Vector<T> sums[kTileRows][kVectors] = {}, row[kVectors];
    _Pragma("GCC unroll 2") for (Index offset = 0; offset < i * L; offset += L) {
      HB_UNROLL for (int p = 0; p < kVectors; p++) row[p] = load(first_row[p] + offset);
      HB_UNROLL for (int r = 0; r < kTileRows; r++) {
        HB_UNROLL for (int p = 0; p < kVectors; p++) sums[r][p] += column_i[offset + r] * row[p];
      }
    }

    // Finish the tile's rows in turn, and add each to the sums of those below it.
    HB_UNROLL for (int r = 0; r < kTileRows; r++) {
      if (OnDiagonal && i + r >= size_) continue;
      const Index offset = (i + r) * L;
      HB_UNROLL for (int p = 0; p < kVectors; p++) {
        row[p] = load(first_row[p] + offset) - sums[r][p];
      }
      if constexpr (OnDiagonal) {
        // Storing the row replaces the diagonal entry of M by the pivot.
        const T diagonal = column_i[offset + r];
        HB_UNROLL for (int p = 0; p < kVectors; p++) store(first_row[p] + offset, row[p]);
        const T pivot = diagonal == 0 ? 1 : column_i[offset + r];  // A zero column gets x_j = 0.
        if (!(pivot > 0)) return false;
        if (diagonal != 0) *min_pivot = std::min(*min_pivot, pivot / diagonal);
        // This is 1 / sqrt(pivot), with a root and a division that can run at the same time.
        inverse_diagonal_[i + r] = std::sqrt(pivot) * (1 / pivot);
      }
      HB_UNROLL for (int p = 0; p < kVectors; p++) {
        row[p] *= inverse_diagonal_[i + r];
        store(first_row[p] + offset, row[p]);
      }
      HB_UNROLL for (int below = r + 1; below < kTileRows; below++) {
        HB_UNROLL for (int p = 0; p < kVectors; p++) {
          sums[below][p] += column_i[offset + below] * row[p];
        }
      }
    }
    return true;
  }

  // Rows past the size are never read. Columns past it may hold anything, and affect no result.
  void resize(Index size) {
    size_ = size;
    panels_ = padded<T>(size) / L;
  }

  T* panel(Index J) const { return entries_ + J * (J + 1) / 2 * L * L; }
  Index width_of(Index J) const { return std::min<Index>(L, size_ - J * L); }

  // Returns the address of the p-th SIMD vector in row 0, counted from the start of panel J.
  T* vector_in_first_row(Index J, int p) const {
    return panel(J + p / kLineVectors) + p % kLineVectors * kLanes<T>;
  }

  const Team& team_;
  Index size_ = 0, panels_ = 0;
  T* entries_;
  T* inverse_diagonal_;  // 1 / U_ii
  T* scratch_;
  int* padded_indices_;
};

}  // namespace hb
