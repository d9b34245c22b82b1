// Least squares on a support that holds most columns, through the few that it leaves out.
//
// With M = (A^T A + ridge I)^-1 and C the columns left out, the ridge solution for a right-hand
// side b is z - z_C (M_CC)^-1 M_C, where z = b M. As the ridge vanishes it tends to the solution of
// least norm, for narrow and wide supports alike. Double precision leaves room for a ridge far
// below the rounding of single-precision data, so only such data come here.
// `Matrix::inverse` is M, n x n, and then the ridge.
#pragma once

#include "block.h"
#include "system.h"

namespace hb {

class ComplementFit {
 public:
  ComplementFit(Arena& arena, const Call& call, const Team& team, void* entries, Index side)
      : n_(call.inverses ? call.n : 0),
        least_width_(call.complement_width),
        block_(arena, team, entries, side),
        outside_(arena, side),
        multipliers_(arena.take<double>(side)),
        solution_(arena.take<double>(n_)),
        term_(arena.take<double>(n_)),
        factors_(arena.take<double>(n_)),
        y_(arena.take<double>(call.inverses ? call.m : 0)) {}

  bool pays(Index width) const { return width >= least_width_; }

  // The most columns that a fit on at most `width` leaves out, if it comes this way.
  static Index most_outside(const Call& call, Index width) {
    return call.inverses && width >= call.complement_width ? call.n - call.complement_width : 0;
  }

  // The columns of x must be in increasing order.
  bool fit(System<float>& system, Iterate<float>& x) {
    inverse_ = system.A.inverse;
    if (!system.has_ridge_solution) solve_on_all_columns(system);
    outside_.resize(0);
    for (int j = 0, slot = 0; j < n_; j++) {
      slot < x.size() && x.columns[slot] == j ? void(slot++) : outside_.push_back(j);
    }
    if (outside_.size()) {
      block_.gather(inverse_, n_, outside_);
      if (!(block_.factor() > 0)) return false;
    }
    solve_and_multiply(system.ridge_solution, x.columns);
    if (!remove_bias(x.columns)) return false;
    for (Index i = 0; i < x.size(); i++) x.values[i] = float(solution_[x.columns[i]]);
    return true;
  }

 private:
  // Sets `solution_` for z = b M, and `term_` to the ridge times that solution times M. As M is
  // symmetric, one reading of each chosen row serves both.
  void solve_and_multiply(const double* z, const List<int>& columns) {
    constexpr Index kRows = 4;  // which stay in the cache between their two uses
    find_multipliers(z);
    double* spread = zeroed(factors_, n_);
    for (Index i = 0; i < outside_.size(); i++) spread[outside_[i]] = multipliers_[i];
    zeroed(solution_, n_), zeroed(term_, n_);
    for (Index first = 0; first < columns.size(); first += kRows) {
      const Index count = std::min(kRows, columns.size() - first),
                  whole = n_ / kLine<double> * kLine<double>;
      const double* rows[kRows];
      double values[kRows];
      for (Index r = 0; r < count; r++) rows[r] = inverse_ + columns[first + r] * n_;
      correlate_columns(rows, count, spread, whole, values);
      for (Index r = 0; r < count; r++) {
        const int j = columns[first + r];
        values[r] += dot(rows[r] + whole, spread + whole, n_ - whole);
        solution_[j] = values[r] = z[j] - values[r];
      }
      add_rows<double>(term_, term_, n_, RowSet<double>(rows), values, count, ridge());
    }
  }

  // The ridge shrinks the share of a singular value s by ridge / (s^2 + ridge), and a series in
  // that ratio gives it back. Nothing cheaper shows a small s: it leaves no mark on the residual.
  bool remove_bias(const List<int>& columns) {
    constexpr int kMostTerms =
        16;  // enough for most square supports, and far quicker than what follows
    constexpr double kNegligible = 1e-5;  // of the solution; the next term is far smaller still
    const double energy = dot(solution_, solution_, n_);
    const RowSet<double> inside(inverse_, n_, columns.begin()),
        outside(inverse_, n_, outside_.begin());
    for (int terms = 1;; terms++) {
      find_multipliers(term_);
      add_rows<double>(term_, term_, n_, outside, multipliers_, outside_.size(), -1);
      for (int j : columns) solution_[j] += term_[j];
      if (dot(term_, term_, n_) <= kNegligible * kNegligible * energy) return true;
      if (terms == kMostTerms) return false;
      for (Index i = 0; i < columns.size(); i++) factors_[i] = term_[columns[i]];
      add_rows<double>(term_, zeroed(term_, n_), n_, inside, factors_, columns.size(), ridge());
    }
  }

  // A^T y must be taken in double precision, or M would magnify its rounding.
  void solve_on_all_columns(System<float>& system) {
    const Index m = system.A.at.m;
    std::copy_n(system.y, m, y_);
    for (Index j = 0; j < n_; j++) factors_[j] = dot(system.A.atom(j), y_, m);
    double* z = zeroed(system.ridge_solution, n_);
    add_rows<double>(z, z, n_, RowSet<double>(inverse_, n_), factors_, n_, 1);
    system.has_ridge_solution = true;
  }

  // z_C (M_CC)^-1.
  void find_multipliers(const double* z) {
    for (Index i = 0; i < outside_.size(); i++) multipliers_[i] = z[outside_[i]];
    if (outside_.size()) block_.solve(multipliers_);
  }

  double ridge() const { return inverse_[n_ * n_]; }

  const Index n_, least_width_;
  Block<double> block_;
  List<int> outside_;
  double *multipliers_, *solution_, *term_, *factors_, *y_;
  const double* inverse_ = nullptr;
};

}  // namespace hb
