// Least squares on a support, by the cheapest method that can vouch for its answer.
#pragma once

#include <type_traits>
#include <vector>

#include "complement.h"
#include "conjugate_gradient.h"

namespace hb {

// The support is singular, and only the tensor path has the SVD that it needs.
struct Singular {};

// As in linalg/least_squares.py.
template <class T> constexpr T kSoundPivot = 0.5;
template <class T> constexpr T kLeastPivot = sizeof(T) == 4 ? 7.0e-5 : 4.0e-10;

// Cholesky on columns that are at hand, refined with the true residual.
template <class T> class NormalEquations {
 public:
  explicit NormalEquations(const Team& team) : block(team) {}

  // With A^T A, or for a wide support with A A^T, which gives the minimum norm.
  bool fit(const T* const* columns, Index width, const T* y, Index m, T* values, T* residual) {
    width > m ? block.of_rows(columns, width, m) : block.of_columns(columns, width, padded<T>(m));
    if (!(block.factor() > kLeastPivot<T>)) return false;
    std::fill_n(values, width, T(0));
    std::copy_n(y, padded<T>(m), residual);
    return refine(columns, width, y, m, values, residual);
  }

  // Given the factor, and `values` with their `residual`. False if they do not settle.
  bool refine(const T* const* columns, Index width, const T* y, Index m, T* values, T* residual) {
    const Index height = padded<T>(m);
    T* change = change_.reserve(width);
    for (int round = 0; round < 4; round++) {
      if (width > m) block.solve(residual);
      correlate_columns(columns, width, residual, height, change);
      if (width <= m) block.solve(change);
      for (Index j = 0; j < width; j++) values[j] += change[j];
      add_rows<T>(residual, y, height, columns, values, width, -1);
      if (dot(change, change, width) <= kEps<T> * dot(values, values, width)) return true;
    }
    return false;
  }

  Block<T> block;

 private:
  Buffer<T> change_;
};

template <class T> class LeastSquares {
 public:
  explicit LeastSquares(const Team& team) : equations_(team), precise_(team), complement_(team) {}

  // Sets the values of x for its columns.
  void fit(System<T>& system, Iterate<T>& x) {
    const Layout<T>& at = system.A.at;
    x.values.resize(x.size());
    x.changed();
    if constexpr (std::is_same_v<T, float>) {
      const bool pays = system.A.inverse && ComplementFit::pays(at.m, at.n, x.size());
      if (pays && complement_.fit(system, x)) return;
    }
    if (x.size() <= at.m ? fit_narrow(system, x) : fit_wide(system, x)) return;
    x.changed();
    if (sizeof(T) == sizeof(double) || !fit_in_double(system, x)) throw Singular();
  }

 private:
  bool fit_narrow(System<T>& system, Iterate<T>& x) {
    Matrix<T>& A = system.A;
    Block<T>& block = equations_.block;
    if (A.gram) {
      block.gather(A.gram, A.at.gram_stride, x.columns);
    } else {
      block.of_columns(A.columns(x.columns), x.size(), A.at.height);
    }
    if (const Index steps = ConjugateGradient<T>::steps_for(A.at.m, x.size())) {
      if (iterative_.solve(block, right_hand_side(system, x), x.size(), steps)) {
        take_solution(x);
        x.energy = system.energy - dot(x.values.data(), right_hand_side(system, x), x.size());
        // An eigenvalue too small for CG to notice leaves a small residual that is not rounding.
        const T left = system.residual_norm(x) / std::sqrt(system.energy);
        if (left <= 32 * kEps<T> || left >= std::sqrt(kEps<T>)) return true;
        x.changed();
      }
    }
    const T pivot = block.factor();
    if (!(pivot > kLeastPivot<T>)) return false;
    x.energy = system.energy - block.solve(right_hand_side(system, x));
    take_solution(x);
    // Next to a large residual, a little more rounding is of no consequence.
    if (pivot > (x.energy > system.cancellation() ? T(0.1) : kSoundPivot<T>)) return true;
    system.residual_of(x);
    return measured(system, x,
                    equations_.refine(A.columns(x.columns), x.size(), system.y, A.at.m,
                                      x.values.data(), x.residual.data()));
  }

  bool fit_wide(System<T>& system, Iterate<T>& x) {
    Matrix<T>& A = system.A;
    return measured(system, x,
                    equations_.fit(A.columns(x.columns), x.size(), system.y, A.at.m,
                                   x.values.data(), x.residual.reserve(A.at.height)));
  }

  bool fit_in_double(System<T>& system, Iterate<T>& x) {
    const Index m = system.A.at.m, height = padded<double>(m), width = x.size();
    const T* const* given = system.A.columns(x.columns);
    Buffer<double> copies;
    double *y = copies.reserve((width + 2) * height), *residual = y + height;
    std::vector<const double*> columns(width);
    std::vector<double> values(width);
    std::copy_n(system.y, height, y);
    for (Index j = 0; j < width; j++) {
      std::copy_n(given[j], height, y + (j + 2) * height);
      columns[j] = y + (j + 2) * height;
    }
    if (!precise_.fit(columns.data(), width, y, m, values.data(), residual)) return false;
    std::copy(values.begin(), values.end(), x.values.begin());
    return true;
  }

  T* right_hand_side(const System<T>& system, const Iterate<T>& x) {
    T* b = solution_.zeroed(x.size());
    for (Index j = 0; j < x.size(); j++) b[j] = system.correlation[x.columns[j]];
    return b;
  }

  void take_solution(Iterate<T>& x) { std::copy_n(solution_.data(), x.size(), x.values.begin()); }

  static bool measured(const System<T>& system, Iterate<T>& x, bool trusted) {
    if (trusted) x.energy = dot(x.residual.data(), x.residual.data(), system.A.at.height);
    return x.has_residual = trusted;
  }

  NormalEquations<T> equations_;
  NormalEquations<double> precise_;
  ConjugateGradient<T> iterative_;
  ComplementFit complement_;
  Buffer<T> solution_;
};

}  // namespace hb
