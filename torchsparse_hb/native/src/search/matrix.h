// A search's view of a shared matrix, as in linalg/adjusted.py: a problem may have its own rows,
// its own factors for the columns, and below them the diagonal of a ridge.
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
        stored_(call.rows.places ? call.rows.stored : call.m),
        scratch_(Table<S>::in(arena, 1, std::max(stored_, width))) {}

  // False if it is the same matrix as before.
  bool select(Index problem) {
    const Index owner = call_.owners ? call_.owners[problem] : 0;
    A_ = {const_cast<double*>(call_.matrices) + owner * stored_ * kPlanes<S> * width, width};
    places_ = at(call_.rows.places, problem * call_.m);
    scales_ = at(static_cast<const double*>(call_.rows.scales), problem * call_.m);
    factors_ = at(call_.factors, problem * width);
    diagonal_ = at(call_.diagonal, problem * width);
    return std::exchange(owner_, owner) != owner || factors_;
  }

  // Above the diagonal; valid until the next call.
  Row<S> row(Index i) const {
    if (!factors_) return A_[i];
    scratch_[0].assign(A_[place(i)], width, scale(i));
    weigh(scratch_[0]);
    return scratch_[0];
  }

  double diagonal(Index column) const { return diagonal_ ? diagonal_[column] : 0; }

  void conjugate_of_column(Index column, Row<S> vector) const {
    vector.clear(height);
    const double factor = factors_ ? factors_[column] : 1;
    for (Index i = 0; i < call_.m; i++) {
      vector.set(i, scaled(conj(A_[place(i)][column]), scale(i) * factor));
    }
    if (diagonal_) below(vector).set(column, scaled(kOne<S>, diagonal_[column]));
  }

  // result = vector * matrix, for a result of zeros.
  void correlate(Row<S> vector, Row<S> result) const {
    if (places_) {
      scratch_[0].clear(stored_);
      for (Index i = 0; i < call_.m; i++)
        scratch_[0].set(places_[i], scaled(vector[i], scales_[i]));
    }
    add_rows_of(result, places_ ? scratch_[0] : vector, A_, stored_, width);
    if (factors_) weigh(result);
    for (Index j = 0; diagonal_ && j < width; j += kDoubles) {
      Lanes<S> sum = result.lanes(j);
      add_product(sum, from_real<S>(load(diagonal_ + j)), below(vector).lanes(j));
      result.set_lanes(j, sum);
    }
  }

  const Index width, height;  // both padded

 private:
  template <class T> static const T* at(const T* table, Index offset) {
    return table ? table + offset : nullptr;
  }
  Index place(Index i) const { return places_ ? places_[i] : i; }
  double scale(Index i) const { return scales_ ? scales_[i] : 1; }
  Row<S> below(Row<S> vector) const { return vector.from(padded<float>(call_.m)); }

  void weigh(Row<S> row) const {
    for (Index j = 0; j < width; j += kDoubles) {
      row.set_lanes(j, scaled(row.lanes(j), load(factors_ + j)));
    }
  }

  const SearchCall& call_;
  const Index stored_;
  Table<S> A_{}, scratch_;
  const int64_t* places_ = nullptr;
  const double *scales_ = nullptr, *factors_ = nullptr, *diagonal_ = nullptr;
  Index owner_ = -1;
};

// The most columns that can be independent.
inline Index most_rank(const SearchCall& call) {
  const Index slots = call.most * call.unit_width;
  return call.diagonal ? slots : std::min<Index>(slots, call.m);
}

}  // namespace hb
