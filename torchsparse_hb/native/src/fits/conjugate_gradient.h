// Conjugate gradients on a block, which beat its factorisation on many incoherent columns.
//
// A small eigenvalue leaves almost no trace in A^T y, so CG would stop without its share of the
// solution. A random right-hand side holds every eigenvector, and is solved in the same passes.
#pragma once

#include "../matrix/system.h"
#include "block.h"

namespace hb {

template <class T> class ConjugateGradient {
 public:
  ConjugateGradient(Arena& arena, Index side, double tolerance)
      : tolerance_(tolerance), wanted_(arena, side), witness_(arena, side) {}

  // The steps to allow, or 0 where Cholesky is quicker. On incoherent columns a step gains a
  // factor sqrt(width / m).
  Index steps_for(Index m, Index width) const {
    if (width < kFewestColumns || width >= m) return 0;
    const double expected = 2 * std::log(double(tolerance_)) / std::log(double(width) / double(m));
    return kColumnsPerStep * expected <= double(width) ? Index(kPatience * expected) + kSpareSteps
                                                       : 0;
  }

  // Overwrites the padded b with the solution. False if it is slow or meets a small eigenvalue.
  bool solve(Block<T>& block, T* b, Index size, Index steps) {
    const Index length = padded<T>(size);
    std::copy_n(b, length, wanted_.residual);
    zeroed(witness_.residual, size);
    for (Index i = 0; i < size; i++) witness_.residual[i] = T(int32_t(scrambled(i))) * T(0x1p-31);
    if (!wanted_.begin(length, tolerance_) || !witness_.begin(length, kWitnessed)) return false;
    zeroed(b, size);
    for (; steps > 0 && !(wanted_.is_done() && witness_.is_done()); steps--) {
      block.times({wanted_.direction, witness_.direction}, {wanted_.image, witness_.image});
      if (!wanted_.advance(length, b) || !witness_.advance(length, nullptr)) return false;
    }
    return wanted_.is_done() && witness_.is_done();
  }

 private:
  // Cholesky costs a step for each so many columns, and on fewer than the fewest it always wins.
  static constexpr Index kColumnsPerStep = 10, kFewestColumns = 128;
  // Past so many more steps than expected, the columns are not incoherent.
  static constexpr double kPatience = 1.25;
  static constexpr Index kSpareSteps = 4;
  static constexpr T kLongestStep = 4;  // over the first: a longer one has met a small eigenvalue
  // An eigenvector escapes only if the random vector has less than this share along it.
  static constexpr T kWitnessed = 2e-6;

  struct Descent {
    T *residual, *direction, *image;
    T energy = 0, goal = 0, first_step = 0;

    Descent(Arena& arena, Index side)
        : residual(arena.take<T>(side)),
          direction(arena.take<T>(side)),
          image(arena.take<T>(side)) {}

    // False if the squares are out of range, where any residual would seem to meet the goal.
    bool begin(Index length, T tolerance) {
      std::copy_n(residual, length, direction);
      energy = dot(residual, residual, length);
      goal = tolerance * tolerance * energy;
      first_step = 0;
      return std::isnormal(goal);
    }

    bool is_done() const { return energy <= goal; }

    bool advance(Index length, T* solution) {
      if (is_done()) return true;
      const T step = energy / dot(direction, image, length), previous = energy;
      if (first_step == 0) first_step = step;
      if (!(step > 0 && step < kLongestStep * first_step)) return false;
      for (Index i = 0; solution && i < length; i++) solution[i] += step * direction[i];
      for (Index i = 0; i < length; i++) residual[i] -= step * image[i];
      energy = dot(residual, residual, length);
      const T turn = energy / previous;
      for (Index i = 0; i < length; i++) direction[i] = residual[i] + turn * direction[i];
      return true;
    }
  };

  const T tolerance_;
  Descent wanted_, witness_;
};

}  // namespace hb
