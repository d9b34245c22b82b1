// The matrix of one search. It is a shared matrix, which a problem may adjust in three ways: with
// sample weights for the rows, with factors for the columns, and with a ridge's diagonal below it.
#pragma once

#include <utility>

#include "call.h"
#include "planar.h"

namespace hb {

template <class S> class SearchMatrix {
 public:
  SearchMatrix(Arena& arena, const SearchCall& call)
      : width(call.unit_width * padded<double>(call.units)),
        height(padded<float>(call.m) + (call.diagonal ? padded<float>(width) : 0)),
        call_(call),
        stored_rows_(call.rows.places ? call.rows.stored : call.m),
        scratch_(Table<S>::allocate(arena, 1, std::max(stored_rows_, width))) {}

  // Switches to the matrix of a problem. Returns true if it may differ from the last one.
  bool select(Index problem) {
    const Index matrix = call_.owners ? call_.owners[problem] : 0;
    A_ = {const_cast<double*>(call_.matrices) + matrix * stored_rows_ * kPlanes<S> * width, width};
    row_indices_ = offset_or_null(call_.rows.places, problem * call_.m);
    row_scales_ = offset_or_null(static_cast<const double*>(call_.rows.scales), problem * call_.m);
    factors_ = offset_or_null(call_.factors, problem * width);
    diagonal_ = offset_or_null(call_.diagonal, problem * width);
    return std::exchange(selected_, matrix) != matrix || factors_;
  }

  // Returns one of the first m rows. It is valid until the next call.
  Row<S> row(Index i) const {
    if (!factors_) return A_[i];
    scratch_[0].assign(A_[row_index(i)], width, row_scale(i));
    apply_factors(scratch_[0]);
    return scratch_[0];
  }

  double diagonal(Index column) const { return diagonal_ ? diagonal_[column] : 0; }

  void copy_conjugate_column(Index column, Row<S> result) const {
    result.clear(height);
    const double factor = factors_ ? factors_[column] : 1;
    for (Index i = 0; i < call_.m; i++) {
      result.set(i, scaled(conj(A_[row_index(i)][column]), row_scale(i) * factor));
    }
    if (diagonal_) ridge_part(result).set(column, scaled(kOne<S>, diagonal_[column]));
  }

  // Computes result = vector^T A. The result must be zero beforehand.
  void correlate(Row<S> vector, Row<S> result) const {
    if (row_indices_) {
      scratch_[0].clear(stored_rows_);
      for (Index i = 0; i < call_.m; i++) {
        scratch_[0].set(row_indices_[i], scaled(vector[i], row_scales_[i]));
      }
    }
    add_table_rows(result, row_indices_ ? scratch_[0] : vector, A_, stored_rows_, width);
    if (factors_) apply_factors(result);
    if (!diagonal_) return;
    for (Index j = 0; j < width; j += kDoubles) {
      Lanes<S> sum = result.lanes(j);
      add_product(sum, from_real<S>(load(diagonal_ + j)), ridge_part(vector).lanes(j));
      result.set_lanes(j, sum);
    }
  }

  const Index width, height;  // Both are padded, and the height includes the rows of a ridge.

 private:
  template <class T> static const T* offset_or_null(const T* array, Index offset) {
    return array ? array + offset : nullptr;
  }
  Index row_index(Index i) const { return row_indices_ ? row_indices_[i] : i; }
  double row_scale(Index i) const { return row_scales_ ? row_scales_[i] : 1; }
  Row<S> ridge_part(Row<S> vector) const { return vector.from(padded<float>(call_.m)); }

  void apply_factors(Row<S> row) const {
    for (Index j = 0; j < width; j += kDoubles) {
      row.set_lanes(j, scaled(row.lanes(j), load(factors_ + j)));
    }
  }

  const SearchCall& call_;
  const Index stored_rows_;
  Table<S> A_{}, scratch_;
  const int64_t* row_indices_ = nullptr;
  const double *row_scales_ = nullptr, *factors_ = nullptr, *diagonal_ = nullptr;
  Index selected_ = -1;
};

// Returns the largest rank that a support can have.
inline Index max_rank(const SearchCall& call) {
  const Index columns = call.most * call.unit_width;
  return call.diagonal ? columns : std::min<Index>(columns, call.m);
}

}  // namespace hb
