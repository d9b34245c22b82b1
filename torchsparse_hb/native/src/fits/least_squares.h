// Least squares on a support, by the cheapest method that can vouch for its answer.
#pragma once

#include "basis.h"
#include "conjugate_gradient.h"

namespace hb {

// Cholesky in the precision T on columns that are at hand, refined with the true residual.
template <class T, class Stored> class NormalEquations {
  using Columns = const Stored* const*;

 public:
  NormalEquations(Arena& arena, const Team& team, void* entries, Index m, Index width,
                  double least_pivot)
      : block(arena, team, entries, std::min(m, width)),
        height_(padded<T>(m)),
        least_pivot_(least_pivot),
        change_(arena.take<T>(width)) {}

  // Of A^T A, or for a wide support of A A^T, which gives the minimum norm.
  T factor(Columns columns, Index width, Index rows) {
    width > rows ? block.of_rows(columns, width, rows) : block.of_columns(columns, width, height_);
    return block.factor();
  }

  // Given the factor and its least `pivot`.
  bool fit(T pivot, Columns columns, Index width, Index rows, const T* y, T* values, T* residual) {
    if (!(pivot > least_pivot_)) return false;
    std::fill_n(values, width, T(0));
    std::copy_n(y, height_, residual);
    return refine(columns, width, rows, y, values, residual);
  }

  // Given the factor, and `values` with their `residual`. False if they do not settle.
  bool refine(Columns columns, Index width, Index rows, const T* y, T* values, T* residual) {
    for (int round = 0; round < kMostRounds; round++) {
      if (width > rows) block.solve(residual);
      correlate_columns(columns, width, residual, height_, change_);
      if (width <= rows) block.solve(change_);
      for (Index j = 0; j < width; j++) values[j] += change_[j];
      add_rows<T, Stored>(residual, y, height_, columns, values, width, -1);
      const T energy = dot(values, values, width);
      if (dot(change_, change_, width) <= kEps<T> * energy) return energy < kInfinity<T>;
    }
    return false;
  }

  Block<T> block;

 private:
  static constexpr int kMostRounds = 4;  // each gains over two digits, or the fit moves on
  const Index height_;
  const double least_pivot_;
  T* change_;
};

template <class T> class LeastSquares {
  static constexpr bool kIsSingle = std::is_same_v<T, float>;
  // Next to a large residual, a little more rounding is of no consequence.
  static constexpr double kPivotIfFar = 0.1;
  static constexpr T kUnfactored = -1;

 public:
  LeastSquares(Arena& arena, const Call& call, const Sizes& most, const Team& team)
      : LeastSquares(arena, call, team, most.fit, BasisFit::room_for(call, most.fit)) {}

  // Sets the values of x for its columns. False if they are dependent: only the tensor path has
  // the SVD that they need. A support may have several `uses` in a row, which share its factor.
  bool fit(System<T>& system, Iterate<T>& x, bool is_repeat = false, Index uses = 1) {
    if (!is_repeat) pivot_ = kUnfactored;
    x.values.resize(x.size());
    x.changed();
    if constexpr (kIsSingle) {
      if (system.A.tableau && tableau_pays_[x.size()] && by_basis_.fit(system, x)) return true;
    }
    if (x.size() <= system.A.rows() ? fit_narrow(system, x, uses) : fit_wide(system, x))
      return true;
    x.changed();
    return kIsSingle && fit_in_double(system, x);
  }

 private:
  LeastSquares(Arena& arena, const Call& call, const Team& team, Index width, Index room)
      : tableau_pays_(call.tableau_pays),
        entries_(arena.take<char>(
            std::max<Index>(block_bytes(std::min<Index>(width, call.m)), room * sizeof(double)))),
        equations_(arena, team, entries_, call.m, width, call.thresholds.least_pivot),
        precise_(arena, team, entries_, call.m, kIsSingle * width,
                 call.thresholds.least_double_pivot),
        iterative_(arena, width, call.thresholds.data_rounding),
        by_basis_(arena, call, team, entries_, room),
        solution_(arena.take<T>(width)),
        precise_y_(arena.take<double>(kIsSingle * call.m)),
        precise_residual_(arena.take<double>(kIsSingle * call.m)),
        precise_values_(arena.take<double>(kIsSingle * width)) {}

  static Index block_bytes(Index side) {
    return std::max(Block<float>::bytes_for(side), Block<double>::bytes_for(side));
  }

  bool fit_narrow(System<T>& system, Iterate<T>& x, Index uses) {
    Matrix<T>& A = system.A;
    Block<T>& block = equations_.block;
    if (pivot_ == kUnfactored) fill_block(A, x.columns);
    const Index steps = uses == 1 ? iterative_.steps_for(A.rows(), x.size()) : 0;
    if (steps && iterative_.solve(block, right_hand_side(system, x), x.size(), steps)) {
      take_solution(x);
      x.energy = system.energy - dot(x.values.begin(), right_hand_side(system, x), x.size());
      if (!system.is_nearly_exact(x)) return true;
      x.changed();
    }
    if (pivot_ == kUnfactored) pivot_ = block.factor();
    if (!(pivot_ > system.thresholds.least_pivot)) return false;
    x.energy = system.energy - block.solve(right_hand_side(system, x));
    take_solution(x);
    const bool is_sound =
        pivot_ > (x.energy > system.cancellation() ? kPivotIfFar : system.thresholds.sound_pivot);
    if (is_sound && !system.is_nearly_exact(x)) return true;
    system.residual_of(x);
    const T* const* columns = A.columns(x.columns);
    return measured(
        system, x,
        equations_.refine(columns, x.size(), A.rows(), system.y, x.values.begin(), x.residual));
  }

  void fill_block(Matrix<T>& A, const List<int>& chosen) {
    Block<T>& block = equations_.block;
    if (A.gram) return block.gather(A.gram, A.at.gram_stride, chosen);
    const T* const* columns = A.columns(chosen);
    if (A.known.learn(chosen, columns, A.at.height)) {
      return block.gather(A.known.table, A.known.stride, A.known.slots);
    }
    block.of_columns(columns, chosen.size(), A.at.height);
  }

  bool fit_wide(System<T>& system, Iterate<T>& x) {
    const Index rows = system.A.rows();
    const T* const* columns = system.A.columns(x.columns);
    if (pivot_ == kUnfactored) pivot_ = equations_.factor(columns, x.size(), rows);
    return measured(
        system, x,
        equations_.fit(pivot_, columns, x.size(), rows, system.y, x.values.begin(), x.residual));
  }

  bool fit_in_double(System<T>& system, Iterate<T>& x) {
    std::copy_n(system.y, padded<double>(system.A.at.m), precise_y_);
    const T* const* columns = system.A.columns(x.columns);
    pivot_ = kUnfactored;  // its block is overwritten
    const Index rows = system.A.rows();
    const double pivot = precise_.factor(columns, x.size(), rows);
    if (!precise_.fit(pivot, columns, x.size(), rows, precise_y_, precise_values_,
                      precise_residual_)) {
      return false;
    }
    std::copy_n(precise_values_, x.size(), x.values.begin());
    return true;
  }

  T* right_hand_side(const System<T>& system, const Iterate<T>& x) {
    T* b = zeroed(solution_, x.size());
    for (Index j = 0; j < x.size(); j++) b[j] = system.correlation[x.columns[j]];
    return b;
  }

  void take_solution(Iterate<T>& x) { std::copy_n(solution_, x.size(), x.values.begin()); }

  static bool measured(const System<T>& system, Iterate<T>& x, bool trusted) {
    if (trusted) x.energy = dot(x.residual, x.residual, system.A.at.height);
    return x.has_residual = trusted;
  }

  const uint8_t* tableau_pays_;
  void* entries_;  // of whichever block is in use
  NormalEquations<T, T> equations_;
  NormalEquations<double, T> precise_;
  ConjugateGradient<T> iterative_;
  BasisFit by_basis_;
  T pivot_ = kUnfactored;  // the least of the factor in `equations_`
  T* solution_;
  double *precise_y_, *precise_residual_, *precise_values_;
};

}  // namespace hb
