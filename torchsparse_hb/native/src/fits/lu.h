// A rectangular matrix of doubles, with its product and its LU factorisation in place.
#pragma once

#include "../machine/arena.h"
#include "../machine/products.h"

namespace hb {

// A view of a matrix that is stored in panels. Its rows and columns are both padded to a multiple
// of L. The indices i and j count rows and columns, and I and J count blocks of L of them.
class PanelMatrix {
 public:
  static constexpr int L = kLine<double>;

  static Index doubles_for(Index rows, Index columns) {
    return padded<double>(rows) * padded<double>(columns);
  }

  // Places the matrix at `memory`, and advances that pointer past it.
  PanelMatrix(double*& memory, Index rows, Index columns)
      : entries_(memory),
        panel_stride_(padded<double>(rows) * L),
        rows_(padded<double>(rows)),
        panels_(padded<double>(columns) / L) {
    memory += doubles_for(rows, columns);
  }

  double& at(Index i, Index j) const { return line(i, j / L)[j % L]; }
  double* line(Index i, Index J) const { return entries_ + J * panel_stride_ + i * L; }
  void clear() const { std::fill_n(entries_, panel_stride_ * panels_, 0.0); }

  // Returns a view of the rows from `first` on, which must be a multiple of L.
  PanelMatrix from_row(Index first) const {
    PanelMatrix view = *this;
    view.entries_ += first * L;
    view.rows_ -= first;
    return view;
  }

  // Sets entry (i, j) to table[rows[i]][columns[j]]. Both lists must be padded. With `only_lower`,
  // the blocks above the diagonal are skipped.
  void gather(const double* table, Index stride, const int* rows, const int* columns,
              bool only_lower) const {
    for (Index i = 0; i < rows_; i += kGatherRows) {
      const Index end = only_lower ? std::min(i / L + 1, panels_) : panels_;
      gather_rows(table, stride, rows + i, columns, 0, end, [&](Index J) { return line(i, J); });
    }
  }

  // Computes this[:, J] -= sum_K left[:, K] right[K, J], for the panels J in [first, end) and the
  // blocks K in [first_inner, end_inner). Only the first `max_rows` rows change.
  void subtract_product(Index first, Index end, const PanelMatrix& left, const PanelMatrix& right,
                        Index first_inner, Index end_inner, Index max_rows = kAllRows) const {
    if (first_inner >= end_inner) return;
    for (Index pass = first; pass < end; pass += kPanelsPerPass) {
      const Index pass_end = std::min(pass + kPanelsPerPass, end);
      for (Index i = 0; i < std::min(max_rows, rows_); i += kTileRows) {
        Index J = pass;
        for (; J + kTilePanels <= pass_end; J += kTilePanels) {
          subtract_tile<kTilePanels>(i, J, left, right, first_inner, end_inner);
        }
        for (; J < pass_end; J++) subtract_tile<1>(i, J, left, right, first_inner, end_inner);
      }
    }
  }

  // Overwrites a tall matrix with its factors [L1; L2] U, where L1 is square with a unit diagonal.
  // It is a left-looking LU with partial pivoting among the first `pivot_rows` rows, and it swaps
  // `row_labels` along with the rows. Returns false unless pivot_j^2 > pivot_limits[j] for all j.
  bool factor(int* row_labels, Index pivot_rows, const double* pivot_limits,
              const Team& team) const {
    for (Index first = 0; first < panels_; first += kPanelsPerPass) {
      if (team.cancelled()) return false;
      const Index end = std::min(first + kPanelsPerPass, panels_);
      apply_eliminations(first, end, 0);
      for (Index J = first; J < end; J++) {
        apply_eliminations(J, J + 1, first);
        for (Index j = J * L; j < (J + 1) * L; j++) {
          if (!eliminate_column(j, row_labels, pivot_rows, pivot_limits[j])) return false;
        }
      }
    }
    return true;
  }

  // After `factor`, replaces L2 by L2 L1^-1. That expresses each lower row of the original matrix
  // as a combination of the pivot rows.
  void express_lower_rows() const {
    const PanelMatrix lower = from_row(panels_ * L);
    for (Index J = panels_; J-- > 0;) {
      lower.subtract_product(J, J + 1, lower, *this, J + 1, panels_);
      for (Index i = 0; i < lower.rows_; i++) {
        double* row = lower.line(i, J);
        HB_UNROLL for (int l = L - 1; l > 0; l--) {
          HB_UNROLL for (int j = 0; j < l; j++) row[j] -= row[l] * line(J * L + l, J)[j];
        }
      }
    }
  }

  // After `factor`, overwrites b with (L1 U)^-1 b, by forward and then back substitution.
  void solve(double* b) const {
    const Index size = panels_ * L;
    for (Index J = 0; J < panels_; J++) {
      for (Index i = J * L; i < (J + 1) * L; i++) {
        for (Index j = J * L; j < i; j++) b[i] -= at(i, j) * b[j];
      }
      for (Index i = (J + 1) * L; i < size; i++) b[i] -= short_dot(line(i, J), b + J * L, L);
    }
    for (Index J = panels_; J-- > 0;) {
      for (Index i = (J + 1) * L; i-- > J * L;) {
        for (Index j = i + 1; j < (J + 1) * L; j++) b[i] -= at(i, j) * b[j];
        b[i] /= at(i, i);
      }
      for (Index i = 0; i < J * L; i++) b[i] -= short_dot(line(i, J), b + J * L, L);
    }
  }

 private:
  static constexpr Index kAllRows = std::numeric_limits<Index>::max();

  // Does the part of `subtract_product` for the tile that starts at row i and panel J.
  template <int Panels>
  HB_INLINE void subtract_tile(Index i, Index J, const PanelMatrix& left, const PanelMatrix& right,
                               Index first_inner, Index end_inner) const {
    constexpr int kVectors = Panels * kLineVectors;
    Vector<double> sums[kTileRows][kVectors] = {}, row[kVectors];
    for (Index K = first_inner; K < end_inner; K++) {
      const double *factors = left.line(i, K), *lines = right.line(K * L, J);
      // Panels lie too far apart for the hardware to prefetch the next ones.
      const double* later = left.line(i, std::min(K + 2, end_inner - 1));
      _Pragma("GCC unroll 2") for (int l = 0; l < L; l++) {
        __builtin_prefetch(later + l % kTileRows * L);
        HB_UNROLL for (int p = 0; p < kVectors; p++) {
          const double* panel = lines + p / kLineVectors * right.panel_stride_;
          row[p] = load(panel + l * L + p % kLineVectors * kLanes<double>);
        }
        HB_UNROLL for (int r = 0; r < kTileRows; r++) {
          HB_UNROLL for (int p = 0; p < kVectors; p++) sums[r][p] += factors[r * L + l] * row[p];
        }
      }
    }
    HB_UNROLL for (int r = 0; r < kTileRows; r++) {
      HB_UNROLL for (int p = 0; p < kVectors; p++) {
        double* target = line(i + r, J + p / kLineVectors) + p % kLineVectors * kLanes<double>;
        store(target, load(target) - sums[r][p]);
      }
    }
  }

  // Applies the eliminations of the factored panels [first_done, first) to the panels [first, end).
  void apply_eliminations(Index first, Index end, Index first_done) const {
    // The rows of the earlier pivots become rows of U, by forward substitution.
    for (Index I = first_done; I < first; I++) {
      const PanelMatrix rows = from_row(I * L);
      rows.subtract_product(first, end, rows, *this, first_done, I, L);
      for (Index J = first; J < end; J++) {
        for (int r = 1; r < L; r++) {
          for (int l = 0; l < r; l++) {
            subtract_line(rows.line(r, J), rows.line(r, I)[l], rows.line(l, J));
          }
        }
      }
    }
    // The rows below them become the Schur complement.
    const PanelMatrix lower = from_row(first * L);
    lower.subtract_product(first, end, lower, *this, first_done, first);
  }

  // Finds the pivot of column j, and eliminates below it within that column's panel.
  bool eliminate_column(Index j, int* row_labels, Index pivot_rows, double pivot_limit) const {
    Index best = j;
    double largest = 0;
    for (Index i = j; i < pivot_rows; i++) {
      if (std::abs(at(i, j)) > largest) {
        best = i;
        largest = std::abs(at(i, j));
      }
    }
    if (!(largest * largest > pivot_limit)) return false;
    if (best != j) {
      std::swap(row_labels[j], row_labels[best]);
      for (Index J = 0; J < panels_; J++)
        std::swap_ranges(line(j, J), line(j, J) + L, line(best, J));
    }
    const double inverse = 1 / at(j, j);
    double right_of_pivot[L] = {};
    for (Index l = j % L + 1; l < L; l++) right_of_pivot[l] = line(j, j / L)[l];
    for (Index i = j + 1; i < rows_; i++) {
      const double multiplier = at(i, j) * inverse;
      subtract_line(line(i, j / L), multiplier, right_of_pivot);
      at(i, j) = multiplier;
    }
    return true;
  }

  static HB_INLINE void subtract_line(double* target, double factor, const double* other) {
    HB_UNROLL for (int l = 0; l < L; l += kLanes<double>) {
      store(target + l, load(target + l) - factor * load(other + l));
    }
  }

  double* entries_;
  Index panel_stride_, rows_, panels_;
};

}  // namespace hb
