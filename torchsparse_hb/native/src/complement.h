// Least squares on a support that holds most columns, through the few that it leaves out.
//
// With M = (A^T A + ridge I)^-1 and C the columns left out, the ridge solution for a right-hand
// side b is z - z_C (M_CC)^-1 M_C, where z = b M. As the ridge vanishes it tends to the solution of
// least norm, for narrow and wide supports alike. Double precision leaves room for a ridge far
// below the rounding of single-precision data, so only such data come here.
// `Matrix::inverse` is M, n x n, and then the ridge.
#pragma once

#include <vector>

#include "block.h"
#include "system.h"

namespace hb {

class ComplementFit {
 public:
  explicit ComplementFit(const Team& team) : block_(team) {}

  // Compares the arithmetic of the two routes, as `native/complement.py` does.
  static bool pays(double m, double n, double width) {
    const double direct = width <= m ? std::pow(width, 3) : m * m * (m + 3 * width);
    return 2 * std::pow(n - width, 3) + 100 * n * (n - width) < direct;
  }

  bool fit(System<float>& system, Iterate<float>& x) {
    const Index m = system.A.at.m, n = n_ = system.A.at.n;
    inverse_ = system.A.inverse;
    if (system.ridge_solution.empty()) solve_on_all_columns(system);
    std::vector<bool> chosen(n);
    for (int j : x.columns) chosen[j] = true;
    outside_.clear();
    for (int j = 0; j < n; j++) {
      if (!chosen[j]) outside_.push_back(j);
    }
    if (!outside_.empty()) {
      block_.gather(inverse_, n, outside_);
      if (!(block_.factor() > 0)) return false;
    }
    solution_ = system.ridge_solution;
    zero_outside(solution_);

    // The ridge leaves a bias that matters only if the support is close to singular.
    const double ridge = inverse_[n * n], energy = dot(solution_.data(), solution_.data(), n);
    if (32 * std::abs(x.size() - m) <= m || ridge * energy > 1e-7 * system.energy) {
      times_inverse(solution_, ridge, bias_);
      zero_outside(bias_);
      if (!(dot(bias_.data(), bias_.data(), n) <= 1e-4 * energy)) return false;
      for (int j : x.columns) solution_[j] += bias_[j];
    }
    for (Index i = 0; i < x.size(); i++) x.values[i] = float(solution_[x.columns[i]]);
    return true;
  }

 private:
  // A^T y must be taken in double precision, or M would magnify its rounding.
  void solve_on_all_columns(System<float>& system) {
    const Index height = system.A.at.height;
    const std::vector<double> y(system.y, system.y + height);
    std::vector<double> atom(height), correlation(n_);
    for (Index j = 0; j < n_; j++) {
      std::copy_n(system.A.atom(j), height, atom.begin());
      correlation[j] = dot(atom.data(), y.data(), height);
    }
    times_inverse(correlation, 1, system.ridge_solution);
  }

  void times_inverse(const std::vector<double>& b, double factor, std::vector<double>& z) const {
    z.assign(n_, 0);
    const RowSet<double> row(inverse_, n_);
    add_rows<double>(z.data(), z.data(), n_, row, b.data(), n_, factor);
  }

  void zero_outside(std::vector<double>& z) {
    if (outside_.empty()) return;
    double* multipliers = multipliers_.reserve(outside_.size());
    for (size_t i = 0; i < outside_.size(); i++) multipliers[i] = z[outside_[i]];
    block_.solve(multipliers);
    const RowSet<double> row(inverse_, n_, outside_.data());
    add_rows<double>(z.data(), z.data(), n_, row, multipliers, outside_.size(), -1);
  }

  Block<double> block_;
  Buffer<double> multipliers_;
  const double* inverse_ = nullptr;
  Index n_ = 0;
  std::vector<int> outside_;
  std::vector<double> solution_, bias_;
};

}  // namespace hb
