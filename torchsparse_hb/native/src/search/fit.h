// The least-squares fit of one search, which is updated as columns are added and removed.
//
// It keeps an orthonormal basis Q for the span of the chosen columns, A_S = Q R, and the inverse of
// R, so that x = R^-1 Q^H y. Column a of the unit at position p of the support has the slot
// p * unit_width + a. A slot whose column depends on the others has a zero row in R^-1.
//
// A basis vector q is stored as one long row [q^H, q^H A, q^H y], and each channel's residual r as
// [r^H, r^H A]. A linear combination of such rows updates all of their parts in one pass.
#pragma once

#include "matrix.h"

namespace hb {

template <class S> class SearchFit {
  // Updates leave an error in r^H A in proportion to the largest residual since it was computed. So
  // it is computed again when the rss has fallen by this factor.
  static constexpr double kRecomputeBelow = 1e-6;

 public:
  SearchFit(Arena& arena, const SearchCall& call)
      : unit_width(call.unit_width),
        channels(call.channels),
        padded_units(padded<double>(call.units)),
        width(unit_width * padded_units),
        call_(call),
        A_(arena, call),
        height_(A_.height),
        row_length_(height_ + width + channels),
        max_rank_(max_rank(call)),
        basis_(Table<S>::allocate(arena, max_rank_ + 1, row_length_)),
        residuals_(Table<S>::allocate(arena, channels, row_length_)),
        leaving_(Table<S>::allocate(arena, 1, row_length_)),
        R_inverse_(Table<S>::allocate(arena, call.most * unit_width, max_rank_ + 1)),
        scratch_(Table<S>::allocate(arena, 3, max_rank_ + 1)),
        outside_gram_(Table<S>::allocate(arena, unit_width * unit_width, padded_units)),
        unit_gram_(Table<S>::allocate(arena, unit_width * unit_width, padded_units)) {}

  // Starts a problem with an empty support.
  void start(Index problem) {
    if (A_.select(problem)) compute_unit_grams();
    for (Index i = 0; i < unit_width * unit_width; i++) {
      outside_gram_[i].assign(unit_gram_[i], padded_units);
    }
    const S* y = reinterpret_cast<const S*>(call_.y) + problem * channels * call_.m;
    for (Index l = 0; l < channels; l++) {
      residuals_[l].clear(height_);
      for (Index i = 0; i < call_.m; i++) residuals_[l].set(i, conj(y[l * call_.m + i]));
    }
    rank = 0;
    peak_rss_ = kInfinity<double>;  // This makes `finish_move` compute r^H A.
    finish_move();
  }

  // Removes the unit at `position`, and moves the unit at position `last` there.
  void remove(Index position, Index last) {
    const Index first_slot = position * unit_width, slots = (last + 1) * unit_width;
    for (Index a = 0; a < unit_width; a++) remove_column(first_slot + a, slots);
    for (Index a = 0; a < unit_width; a++) {
      R_inverse_[first_slot + a].assign(R_inverse_[last * unit_width + a], max_rank_ + 1);
    }
  }

  // Adds a unit at `position`, which must be the end of the support.
  void add(Index position, Index unit) {
    for (Index a = 0; a < unit_width; a++) {
      add_column(position * unit_width + a, a * padded_units + unit);
    }
  }

  // Updates `rss`. It must be called after each addition, removal or exchange.
  void finish_move() {
    rss = 0;
    for (Index l = 0; l < channels; l++) rss += residuals_[l].squared_norm(height_);
    peak_rss_ = std::max(peak_rss_, rss);
    if (rss >= kRecomputeBelow * peak_rss_) return;
    for (Index l = 0; l < channels; l++) compute_correlations(residuals_[l]);
    peak_rss_ = rss;
  }

  // Returns the entry of x for a slot.
  S value(Index slot, Index channel) const {
    S sum = {};
    for (Index c = 0; c < rank; c++) {
      add_product(sum, R_inverse_[slot][c], basis_[c][height_ + width + channel]);
    }
    return sum;
  }

  Row<S> R_inverse(Index slot) const { return R_inverse_[slot]; }
  Table<S> coordinates() const { return basis_.from_column(height_); }       // Q^H [A, y]
  Table<S> residuals() const { return residuals_; }                          // r^H
  Table<S> correlations() const { return residuals_.from_column(height_); }  // r^H A
  Row<S> outside_gram(Index a, Index b) const { return outside_gram_[a * unit_width + b]; }

  // Returns the largest squared distance of a unit's columns from the span, or 1 if they are zero.
  double squared_distance(Index unit) const {
    double largest = -kInfinity<double>, squared_norm = 0;
    for (Index a = 0; a < unit_width; a++) {
      largest = std::max(largest, real(outside_gram(a, a)[unit]));
      squared_norm += real(unit_gram_[a * unit_width + a][unit]);
    }
    return squared_norm > 0 ? largest : 1;
  }

  const Index unit_width, channels;
  const Index padded_units, width;  // Column a of a unit is column a * padded_units + unit of A.
  Index rank = 0;
  double rss = 0;

 private:
  void compute_unit_grams() {
    for (Index i = 0; i < unit_width * unit_width; i++) unit_gram_[i].clear(padded_units);
    for (Index i = 0; i < call_.m; i++) add_outer_products(unit_gram_, A_.row(i), 1);
    if (!call_.diagonal) return;
    for (Index j = 0; j < width; j++) {
      const Index a = j / padded_units, unit = j % padded_units;
      const Row<S> squared_norms = unit_gram_[a * unit_width + a];
      const double with_ridge = real(squared_norms[unit]) + abs_squared(A_.diagonal(j));
      squared_norms.set(unit, scaled(kOne<S>, with_ridge));
    }
  }

  // Adds sign * v^H v to each unit's Gram matrix, where v is that unit's part of `row`.
  void add_outer_products(Table<S> grams, Row<S> row, double sign) const {
    for (Index a = 0; a < unit_width; a++) {
      for (Index b = a; b < unit_width; b++) {
        const Row<S> entries = grams[a * unit_width + b];
        const Row<S> left = row.from(a * padded_units), right = row.from(b * padded_units);
        for (Index j = 0, end = padded_units; j < end; j += kDoubles) {
          Lanes<S> sum = entries.lanes(j);
          add_product(sum, scaled(conj(left.lanes(j)), sign), right.lanes(j));
          entries.set_lanes(j, sum);
        }
      }
    }
  }

  // Computes the part v^H A of a long row from its part v^H, and clears the rest.
  void compute_correlations(Row<S> row) const {
    row.from(height_).clear(basis_.plane - height_);
    A_.correlate(row, row.from(height_));
  }

  // Updates the residuals and `outside_gram_` for a basis vector q that leaves the span (sign = 1)
  // or enters it (sign = -1). For a residual, that is r += sign * q q^H y.
  void update_outside_span(Row<S> q, double sign) {
    for (Index l = 0; l < channels; l++) {
      residuals_[l].add(scaled(conj(q[height_ + width + l]), sign), q, height_ + width);
    }
    add_outer_products(outside_gram_, q.from(height_), sign);
  }

  void remove_column(Index slot, Index slots) {
    // The slot's row of R^-1 is orthogonal to the coordinates of all other chosen columns. So it
    // gives the direction that leaves the span.
    const double squared_norm = R_inverse_[slot].squared_norm(rank);
    if (!(squared_norm > 0)) return;
    const Row<S> direction = scratch_[0], leaving = leaving_[0];
    direction.assign(R_inverse_[slot], rank, 1 / std::sqrt(squared_norm));
    leaving.clear(row_length_);
    add_table_rows(leaving, direction, basis_, rank, row_length_);
    update_outside_span(leaving, 1);

    // The Householder reflection I - v^H v / scale, with v = direction + phase * e_last, makes that
    // direction the last basis vector. It is applied to Q and to R^-1, and that vector is dropped.
    const Index last = rank - 1;
    const double scale = 1 + std::sqrt(abs_squared(direction[last]));
    const S phase = sign_of(direction[last], kOne<S>);
    const Row<S> v = direction, v_times_basis = leaving;  // Both are updated in place.
    v.set(last, scaled(phase, scale));
    v_times_basis.add(phase, basis_[last], row_length_);
    for (Index c = 0; c < last; c++) {
      basis_[c].add(scaled(conj(v[c]), -1 / scale), v_times_basis, row_length_);
    }
    for (Index other = 0; other < slots; other++) {
      R_inverse_[other].add(scaled(v.inner(R_inverse_[other], rank), -1 / scale), v, rank);
      R_inverse_[other].set(last, {});
    }
    R_inverse_[slot].clear(rank);
    rank--;
  }

  void add_column(Index slot, Index column) {
    R_inverse_[slot].clear(max_rank_ + 1);

    // Two passes of Gram-Schmidt make the column orthogonal to the basis. The first pass has its
    // coordinates at hand in Q^H A. `factors` ends as the total multiple added of each basis row.
    const Row<S> q = basis_[rank], factors = scratch_[1], corrections = scratch_[2];
    A_.copy_conjugate_column(column, q);
    factors.clear(rank);
    corrections.clear(rank);
    for (Index c = 0; c < rank; c++) factors.set(c, scaled(conj(basis_[c][height_ + column]), -1));
    add_table_rows(q, factors, basis_, rank, height_);
    for (Index c = 0; c < rank; c++) corrections.set(c, scaled(basis_[c].inner(q, height_), -1));
    add_table_rows(q, corrections, basis_, rank, height_);
    factors.add(kOne<S>, corrections, rank);
    const double squared_norm = q.squared_norm(height_);
    if (!(squared_norm > call_.rules.inside) || rank == max_rank_) return;

    // What is left becomes the next basis vector.
    const double inverse_norm = 1 / std::sqrt(squared_norm);
    q.assign(q, height_, inverse_norm);
    compute_correlations(q);
    for (Index l = 0; l < channels; l++)
      q.set(height_ + width + l, residuals_[l].inner(q, height_));
    update_outside_span(q, -1);

    // R gains the column [Q^H a; norm], so R^-1 gains the column [-R^-1 Q^H a; 1] / norm.
    for (Index other = 0; other < slot; other++) {
      R_inverse_[other].set(rank, scaled(factors.inner(R_inverse_[other], rank), inverse_norm));
    }
    R_inverse_[slot].set(rank, scaled(kOne<S>, inverse_norm));
    rank++;
  }

  const SearchCall& call_;
  SearchMatrix<S> A_;
  const Index height_, row_length_, max_rank_;
  Table<S> basis_, residuals_, leaving_, R_inverse_, scratch_;
  // Row a * unit_width + b, for a <= b, holds the inner product of each unit's columns a and b. The
  // first table is for their parts outside the span, and the second for the whole columns.
  Table<S> outside_gram_, unit_gram_;
  double peak_rss_ = 0;
};

}  // namespace hb
