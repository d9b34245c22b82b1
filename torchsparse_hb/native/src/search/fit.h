// The fit of solvers/stepwise/tableau.py, for one problem.
//
// Each basis vector q is one long row, [conj(q), q^H A, q^H y], and so is each channel's residual
// but for the last part. A step that mixes vectors then keeps all three parts in one pass.
#pragma once

#include "matrix.h"

namespace hb {

template <class S> class SearchFit {
  // Slopes are updated, so their error is that of the largest residual since they were measured.
  static constexpr double kFallBeforeMeasuring = 1e-6;

 public:
  SearchFit(Arena& arena, const SearchCall& call)
      : g(call.unit_width),
        channels(call.channels),
        stride(padded<double>(call.units)),
        width(g * stride),
        call_(call),
        A_(arena, call),
        height_(A_.height),
        length_(height_ + width + channels),
        slots_(call.most * g),
        most_rank_(most_rank(call)),
        frame_(Table<S>::in(arena, most_rank_ + 1, length_)),
        residuals_(Table<S>::in(arena, channels, length_)),
        leaving_(Table<S>::in(arena, 1, length_)),
        solver_(Table<S>::in(arena, slots_, most_rank_ + 1)),
        short_(Table<S>::in(arena, 3, most_rank_ + 1)),
        outside_(Table<S>::in(arena, g * g, stride)),
        whole_(Table<S>::in(arena, g * g, stride)) {}

  void start(Index problem) {
    if (A_.select(problem)) measure_units();
    for (Index i = 0; i < g * g; i++) outside_[i].assign(whole_[i], stride);
    const S* y = reinterpret_cast<const S*>(call_.y) + problem * channels * call_.m;
    for (Index l = 0; l < channels; l++) {
      residuals_[l].clear(height_);
      for (Index i = 0; i < call_.m; i++) residuals_[l].set(i, conj(*y++));
    }
    rank = 0;
    peak_ = kInfinity<double>;
    settle();
  }

  // The unit at `place` goes, and the `last` takes that place.
  void remove(Index place, Index last) {
    for (Index a = 0; a < g; a++) remove_column(place * g + a, (last + 1) * g);
    for (Index a = 0; a < g; a++) {
      solver_[place * g + a].assign(solver_[last * g + a], most_rank_ + 1);
    }
  }

  void add(Index place, Index unit) {
    for (Index a = 0; a < g; a++) add_column(place * g + a, a * stride + unit);
  }

  // After each move.
  void settle() {
    rss = 0;
    for (Index l = 0; l < channels; l++) rss += residuals_[l].energy(height_);
    peak_ = std::max(peak_, rss);
    if (rss >= kFallBeforeMeasuring * peak_) return;
    for (Index l = 0; l < channels; l++) correlate(residuals_[l]);
    peak_ = rss;
  }

  S value(Index slot, Index channel) const {
    S sum = {};
    for (Index c = 0; c < rank; c++) {
      add_product(sum, solver_[slot][c], frame_[c][height_ + width + channel]);
    }
    return sum;
  }

  bool is_used(Index slot) const { return solver_[slot].energy(rank) > 0; }
  Row<S> solver(Index slot) const { return solver_[slot]; }
  Table<S> coordinates() const { return frame_.from(height_); }  // of the columns, then of y
  Table<S> residuals() const { return residuals_; }              // conjugated
  Table<S> slopes() const { return residuals_.from(height_); }   // likewise
  Row<S> outside(Index a, Index b) const { return outside_[a * g + b]; }  // for a <= b

  // How far a unit reaches out of the span, squared; 1 if it was left out.
  double distance(Index unit) const {
    double reach = -kInfinity<double>, size = 0;
    for (Index a = 0; a < g * g; a += g + 1) {
      reach = std::max(reach, real(outside_[a][unit]));
      size += real(whole_[a][unit]);
    }
    return size > 0 ? reach : 1;
  }

  const Index g, channels;
  const Index stride, width;  // column a of a unit is at a * stride + unit
  Index rank = 0;
  double rss = 0;

 private:
  void measure_units() {
    for (Index i = 0; i < g * g; i++) whole_[i].clear(stride);
    for (Index i = 0; i < call_.m; i++) add_products(whole_, A_.row(i), 1);
    for (Index j = 0; call_.diagonal && j < width; j++) {
      const Row<S> own = whole_[j / stride * (g + 1)];
      own.set(j % stride, scaled(kOne<S>, real(own[j % stride]) + squared(A_.diagonal(j))));
    }
  }

  void add_products(Table<S> sums, Row<S> row, double sign) const {
    for (Index a = 0; a < g; a++) {
      for (Index b = a; b < g; b++) {
        const Row<S> to = sums[a * g + b], left = row.from(a * stride),
                     right = row.from(b * stride);
        for (Index j = 0, end = stride; j < end; j += kDoubles) {
          Lanes<S> sum = to.lanes(j);
          add_product(sum, scaled(conj(left.lanes(j)), sign), right.lanes(j));
          to.set_lanes(j, sum);
        }
      }
    }
  }

  void correlate(Row<S> vector) const {
    vector.from(height_).clear(frame_.plane - height_);
    A_.correlate(vector, vector.from(height_));
  }

  // Hands the direction of a basis vector to the residual, or with a `sign` of -1 takes it away.
  void hand_over(Row<S> vector, double sign) {
    for (Index l = 0; l < channels; l++) {
      residuals_[l].add(scaled(conj(vector[height_ + width + l]), sign), vector, height_ + width);
    }
    add_products(outside_, vector.from(height_), sign);
  }

  // A reflection makes the direction that only this slot adds the last of the basis, which goes.
  void remove_column(Index slot, Index slots) {
    const double energy = solver_[slot].energy(rank);
    if (!(energy > 0)) return;
    const Row<S> mirror = short_[0], leaving = leaving_[0];
    mirror.assign(solver_[slot], rank, 1 / std::sqrt(energy));
    leaving.clear(length_);
    add_rows_of(leaving, mirror, frame_, rank, length_);
    hand_over(leaving, 1);

    const Index last = rank - 1;
    const double size = 1 + std::sqrt(squared(mirror[last]));
    const S phase = sign_of(mirror[last], kOne<S>);
    mirror.set(last, scaled(phase, size));
    leaving.add(phase, frame_[last], length_);
    for (Index c = 0; c < last; c++) {
      frame_[c].add(scaled(conj(mirror[c]), -1 / size), leaving, length_);
    }
    for (Index other = 0; other < slots; other++) {
      solver_[other].add(scaled(mirror.inner(solver_[other], rank), -1 / size), mirror, rank);
      solver_[other].set(last, {});
    }
    solver_[slot].clear(rank--);
  }

  void add_column(Index slot, Index column) {
    solver_[slot].clear(most_rank_ + 1);
    const Row<S> vector = frame_[rank], inside = short_[1], rest = short_[2];
    A_.conjugate_of_column(column, vector);
    inside.clear(rank);
    rest.clear(rank);
    for (Index c = 0; c < rank; c++) inside.set(c, scaled(conj(frame_[c][height_ + column]), -1));
    add_rows_of(vector, inside, frame_, rank, height_);
    // Twice is enough to be orthogonal.
    for (Index c = 0; c < rank; c++) rest.set(c, scaled(frame_[c].inner(vector, height_), -1));
    add_rows_of(vector, rest, frame_, rank, height_);
    inside.add(kOne<S>, rest, rank);
    const double energy = vector.energy(height_), shrink = 1 / std::sqrt(energy);
    if (!(energy > call_.rules.inside) || rank == most_rank_) return;

    vector.assign(vector, height_, shrink);
    correlate(vector);
    for (Index l = 0; l < channels; l++) {
      vector.set(height_ + width + l, residuals_[l].inner(vector, height_));
    }
    hand_over(vector, -1);
    for (Index other = 0; other < slot; other++) {
      solver_[other].set(rank, scaled(inside.inner(solver_[other], rank), shrink));
    }
    solver_[slot].set(rank++, scaled(kOne<S>, shrink));
  }

  const SearchCall& call_;
  SearchMatrix<S> A_;
  const Index height_, length_, slots_, most_rank_;
  Table<S> frame_, residuals_, leaving_, solver_, short_;
  Table<S> outside_, whole_;  // inner products within each unit: outside the span, and in all
  double peak_ = 0;
};

}  // namespace hb
