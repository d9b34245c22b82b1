// Least squares on a support S. The methods are tried from the cheapest on, until one accepts its
// own answer: the fixed basis, conjugate gradients, Cholesky, and Cholesky in double precision.
//
// A support is narrow if it has no more columns than rows, and is then solved with A_S^T A_S. A
// wide one is solved with A_S A_S^T, which gives the solution of minimum norm.
#pragma once

#include "basis.h"
#include "conjugate_gradient.h"

namespace hb {

// The normal equations in precision T, solved by Cholesky and refined with the true residual.
template <class T, class Stored> class NormalEquations {
  using Columns = const Stored* const*;
  // A round of refinement should gain over two digits. If it does not, another method takes over.
  static constexpr int kMaxRounds = 4;

 public:
  NormalEquations(Arena& arena, const Team& team, void* memory, Index m, Index max_width,
                  double pivot_limit)
      : gram(arena, team, memory, std::min(m, max_width)),
        padded_m_(padded<T>(m)),
        pivot_limit_(pivot_limit),
        correction_(arena.take<T>(max_width)) {}

  // Forms the Gram matrix of `width` columns, factors it, and returns the least relative pivot.
  T factor(Columns columns, Index width, Index rows) {
    if (width > rows) {
      gram.set_to_row_products(columns, width, rows);
    } else {
      gram.set_to_column_products(columns, width, padded_m_);
    }
    return gram.factor();
  }

  // Solves by refining from zero. `min_pivot` is what `factor` returned.
  bool solve(T min_pivot, Columns columns, Index width, Index rows, const T* y, T* values,
             T* residual) {
    if (!(min_pivot > pivot_limit_)) return false;
    std::fill_n(values, width, T(0));
    std::copy_n(y, padded_m_, residual);
    return refine(columns, width, rows, y, values, residual);
  }

  // Improves `values` and their `residual` with the factor. Returns false if they do not converge.
  bool refine(Columns columns, Index width, Index rows, const T* y, T* values, T* residual) {
    for (int round = 0; round < kMaxRounds; round++) {
      // The correction is A^T (A A^T)^-1 r for a wide support, and (A^T A)^-1 A^T r otherwise.
      if (width > rows) gram.solve(residual);
      correlate_columns(columns, width, residual, padded_m_, correction_);
      if (width <= rows) gram.solve(correction_);
      for (Index j = 0; j < width; j++) values[j] += correction_[j];
      add_rows<T, Stored>(residual, y, padded_m_, columns, values, width, -1);
      const T squared_norm = dot(values, values, width);
      if (dot(correction_, correction_, width) <= kEps<T> * squared_norm) {
        return squared_norm < kInfinity<T>;
      }
    }
    return false;
  }

  SymmetricMatrix<T> gram;

 private:
  const Index padded_m_;
  const double pivot_limit_;
  T* correction_;
};

template <class T> class LeastSquares {
  static constexpr bool kIsSingle = std::is_same_v<T, float>;
  // Rounding matters little next to a large residual, so such a fit is refined only below this.
  static constexpr double kSoundPivotIfInexact = 0.1;
  static constexpr T kNotFactored = -1;

 public:
  LeastSquares(Arena& arena, const Call& call, const Sizes& sizes, const Team& team)
      : LeastSquares(arena, call, team, sizes.max_fit_columns,
                     BasisFit::doubles_needed(call, sizes.max_fit_columns)) {}

  // Sets the values of x for its support. Returns false if the columns are dependent, since only
  // the tensor path has an SVD. The `channels` of a joint problem are fitted one after another, and
  // all but the first reuse the factor.
  bool fit(System<T>& system, Iterate<T>& x, bool reuses_factor = false, Index channels = 1) {
    if (!reuses_factor) min_pivot_ = kNotFactored;
    x.values.resize(x.size());
    x.invalidate_residual();
    if constexpr (kIsSingle) {
      if (system.A.tableau && tableau_pays_[x.size()] && basis_.fit(system, x)) return true;
    }
    const bool is_narrow = x.size() <= system.A.row_count();
    if (is_narrow ? fit_narrow(system, x, channels) : fit_wide(system, x)) return true;
    x.invalidate_residual();
    return kIsSingle && fit_in_double(system, x);
  }

 private:
  LeastSquares(Arena& arena, const Call& call, const Team& team, Index width, Index basis_doubles)
      : tableau_pays_(call.uses_tableau),
        memory_(arena.take<char>(shared_bytes(std::min<Index>(width, call.m), basis_doubles))),
        equations_(arena, team, memory_, call.m, width, call.thresholds.least_pivot),
        double_equations_(arena, team, memory_, call.m, kIsSingle ? width : 0,
                          call.thresholds.least_double_pivot),
        conjugate_gradient_(arena, width, call.thresholds.data_rounding),
        basis_(arena, call, team, memory_, basis_doubles),
        solution_(arena.take<T>(width)),
        double_y_(arena.take<double>(kIsSingle ? call.m : 0)),
        double_residual_(arena.take<double>(kIsSingle ? call.m : 0)),
        double_values_(arena.take<double>(kIsSingle ? width : 0)) {}

  static Index shared_bytes(Index gram_size, Index basis_doubles) {
    return std::max({SymmetricMatrix<float>::bytes_for(gram_size),
                     SymmetricMatrix<double>::bytes_for(gram_size),
                     basis_doubles * Index(sizeof(double))});
  }

  bool fit_narrow(System<T>& system, Iterate<T>& x, Index channels) {
    if (min_pivot_ == kNotFactored) fill_gram(system.A, x.columns);
    // Several channels are better served by one factor.
    if (channels == 1 && fit_by_conjugate_gradient(system, x)) return true;
    return fit_by_cholesky(system, x);
  }

  void fill_gram(Matrix<T>& A, const List<int>& support) {
    SymmetricMatrix<T>& gram = equations_.gram;
    if (A.gram) return gram.gather(A.gram, A.layout.gram_stride, support);
    const T* const* columns = A.columns(support);
    if (A.gram_cache.update(support, columns, A.layout.padded_m)) {
      gram.gather(A.gram_cache.table, A.gram_cache.stride, A.gram_cache.slots);
    } else {
      gram.set_to_column_products(columns, support.size(), A.layout.padded_m);
    }
  }

  bool fit_by_conjugate_gradient(System<T>& system, Iterate<T>& x) {
    const Index max_steps = conjugate_gradient_.step_limit(system.A.row_count(), x.size());
    if (max_steps == 0) return false;
    T* solution = right_hand_side(system, x);
    if (!conjugate_gradient_.solve(equations_.gram, solution, x.size(), max_steps)) return false;
    std::copy_n(solution, x.size(), x.values.begin());
    x.rss = system.y_squared - dot(x.values.begin(), right_hand_side(system, x), x.size());
    if (!system.is_nearly_exact(x)) return true;
    x.invalidate_residual();  // It needs refinement, and that needs a factor.
    return false;
  }

  bool fit_by_cholesky(System<T>& system, Iterate<T>& x) {
    if (min_pivot_ == kNotFactored) min_pivot_ = equations_.gram.factor();
    if (!(min_pivot_ > system.thresholds.least_pivot)) return false;
    T* solution = right_hand_side(system, x);
    x.rss = system.y_squared - equations_.gram.solve(solution);
    std::copy_n(solution, x.size(), x.values.begin());

    const bool is_inexact = x.rss > system.min_accurate_rss();
    const double refine_below_pivot =
        is_inexact ? kSoundPivotIfInexact : system.thresholds.refine_below_pivot;
    if (min_pivot_ > refine_below_pivot && !system.is_nearly_exact(x)) return true;
    system.residual(x);
    const T* const* columns = system.A.columns(x.columns);
    const bool converged = equations_.refine(columns, x.size(), system.A.row_count(), system.y,
                                             x.values.begin(), x.residual);
    if (converged) accept_residual(system, x);
    return converged;
  }

  bool fit_wide(System<T>& system, Iterate<T>& x) {
    const Index rows = system.A.row_count();
    const T* const* columns = system.A.columns(x.columns);
    if (min_pivot_ == kNotFactored) min_pivot_ = equations_.factor(columns, x.size(), rows);
    const bool converged = equations_.solve(min_pivot_, columns, x.size(), rows, system.y,
                                            x.values.begin(), x.residual);
    if (converged) accept_residual(system, x);
    return converged;
  }

  bool fit_in_double(System<T>& system, Iterate<T>& x) {
    std::copy_n(system.y, padded<double>(system.A.layout.m), double_y_);
    const T* const* columns = system.A.columns(x.columns);
    min_pivot_ = kNotFactored;  // The factor in single precision is about to be overwritten.
    const Index rows = system.A.row_count();
    const double min_pivot = double_equations_.factor(columns, x.size(), rows);
    const bool converged = double_equations_.solve(min_pivot, columns, x.size(), rows, double_y_,
                                                   double_values_, double_residual_);
    if (converged) std::copy_n(double_values_, x.size(), x.values.begin());
    return converged;
  }

  // Writes A_S^T y to `solution_`, where a solver overwrites it with the solution.
  T* right_hand_side(const System<T>& system, const Iterate<T>& x) {
    T* b = zeroed(solution_, x.size());
    for (Index j = 0; j < x.size(); j++) b[j] = system.correlation[x.columns[j]];
    return b;
  }

  // Marks the residual that refinement has left in x as valid.
  static void accept_residual(const System<T>& system, Iterate<T>& x) {
    x.rss = dot(x.residual, x.residual, system.A.layout.padded_m);
    x.has_residual = true;
  }

  const uint8_t* tableau_pays_;
  void* memory_;  // The methods share this for their matrices, since only one runs at a time.
  NormalEquations<T, T> equations_;
  NormalEquations<double, T> double_equations_;
  ConjugateGradient<T> conjugate_gradient_;
  BasisFit basis_;
  T min_pivot_ = kNotFactored;  // the least relative pivot of the factor in `equations_`
  T* solution_;
  double *double_y_, *double_residual_, *double_values_;
};

}  // namespace hb
