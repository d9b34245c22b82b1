// Conjugate gradients on a Gram matrix, which beat Cholesky on many incoherent columns.
//
// A small eigenvalue leaves almost no trace in A^T y, so CG could stop without that part of the
// solution. So a random probe, which has a component along every eigenvector, is solved as a second
// right-hand side in the same passes. The fit is accepted only if both converge.
#pragma once

#include "../matrix/system.h"
#include "cholesky.h"

namespace hb {

template <class T> class ConjugateGradient {
  // Cholesky costs as much as one step for every 10 columns, and always wins below 128 columns.
  static constexpr Index kColumnsPerStep = 10, kMinColumns = 128;
  // If CG needs this much more than the expected number of steps, the columns are coherent.
  static constexpr double kStepMargin = 1.25;
  static constexpr Index kSpareSteps = 4;
  // A step size that grows to this multiple of the first has met a small eigenvalue.
  static constexpr T kMaxStepGrowth = 4;
  // An eigenvector goes unnoticed only if its share of the probe is less than this.
  static constexpr T kProbeTolerance = 2e-6;

 public:
  ConjugateGradient(Arena& arena, Index max_size, double tolerance)
      : tolerance_(tolerance), data_(arena, max_size), probe_(arena, max_size) {}

  // Returns the number of steps to allow, or 0 if Cholesky is quicker. On incoherent columns, each
  // step multiplies the error by about sqrt(width / m).
  Index step_limit(Index m, Index width) const {
    if (width < kMinColumns || width >= m) return 0;
    const double expected = 2 * std::log(double(tolerance_)) / std::log(double(width) / double(m));
    const bool beats_cholesky = kColumnsPerStep * expected <= double(width);
    return beats_cholesky ? Index(kStepMargin * expected) + kSpareSteps : 0;
  }

  // Overwrites the padded b with gram^-1 b. Returns false on slow progress or a small eigenvalue.
  bool solve(SymmetricMatrix<T>& gram, T* b, Index size, Index max_steps) {
    const Index length = padded<T>(size);
    std::copy_n(b, length, data_.residual);
    zeroed(probe_.residual, size);
    for (Index i = 0; i < size; i++) probe_.residual[i] = T(int32_t(hash_integer(i))) * T(0x1p-31);
    if (!data_.start(length, tolerance_) || !probe_.start(length, kProbeTolerance)) return false;
    T* solution = zeroed(b, size);
    for (Index step = 0; step < max_steps && !both_converged(); step++) {
      gram.multiply({data_.direction, probe_.direction}, {data_.product, probe_.product});
      if (!data_.step(length, solution) || !probe_.step(length, nullptr)) return false;
    }
    return both_converged();
  }

 private:
  // The iteration for one right-hand side.
  struct State {
    T *residual, *direction;
    T* product;  // gram * direction
    T squared_residual = 0, squared_tolerance = 0, first_step_size = 0;

    State(Arena& arena, Index max_size)
        : residual(arena.take<T>(max_size)),
          direction(arena.take<T>(max_size)),
          product(arena.take<T>(max_size)) {}

    // Returns false if the squares overflow or underflow, since convergence cannot then be tested.
    bool start(Index length, T tolerance) {
      std::copy_n(residual, length, direction);
      squared_residual = dot(residual, residual, length);
      squared_tolerance = tolerance * tolerance * squared_residual;
      first_step_size = 0;
      return std::isnormal(squared_tolerance);
    }

    bool has_converged() const { return squared_residual <= squared_tolerance; }

    // `solution` is null for the probe, whose solution is not needed.
    bool step(Index length, T* solution) {
      if (has_converged()) return true;
      const T step_size = squared_residual / dot(direction, product, length);
      if (first_step_size == 0) first_step_size = step_size;
      if (!(step_size > 0 && step_size < kMaxStepGrowth * first_step_size)) return false;
      if (solution) {
        for (Index i = 0; i < length; i++) solution[i] += step_size * direction[i];
      }
      for (Index i = 0; i < length; i++) residual[i] -= step_size * product[i];
      const T previous = std::exchange(squared_residual, dot(residual, residual, length));
      const T beta = squared_residual / previous;
      for (Index i = 0; i < length; i++) direction[i] = residual[i] + beta * direction[i];
      return true;
    }
  };

  bool both_converged() const { return data_.has_converged() && probe_.has_converged(); }

  const T tolerance_;
  State data_, probe_;
};

}  // namespace hb
