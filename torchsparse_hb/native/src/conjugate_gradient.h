// Conjugate gradients on a block, which beat its factorisation on many incoherent columns.
#pragma once

#include "block.h"

namespace hb {

template <class T> class ConjugateGradient {
 public:
  // The steps to allow, or 0 where Cholesky is quicker. On incoherent columns a step gains a
  // factor sqrt(width / m).
  static Index steps_for(Index m, Index width) {
    if (width < 128 || width >= m) return 0;
    const double expected = 2 * std::log(4.0 * kEps<T>) / std::log(double(width) / double(m));
    return 7 * expected <= double(width) ? Index(1.25 * expected) + 4 : 0;
  }

  // Overwrites the padded b with the solution. False if it is slow or meets a small eigenvalue.
  bool solve(Block<T>& block, T* b, Index size, Index steps) {
    const Index length = padded<T>(size);
    T *residual = vectors_.reserve(3 * length), *direction = residual + length;
    T* image = direction + length;
    std::copy_n(b, length, residual);
    std::copy_n(b, length, direction);
    std::fill_n(b, length, T(0));
    T energy = dot(residual, residual, length), first_step = 0;
    const T goal = 16 * kEps<T> * kEps<T> * energy;
    for (; steps > 0 && energy > goal; steps--) {
      block.times(direction, image);
      const T step = energy / dot(direction, image, length), previous = energy;
      if (first_step == 0) first_step = step;
      if (!(step > 0 && step < 4 * first_step)) return false;
      for (Index i = 0; i < length; i++) b[i] += step * direction[i];
      for (Index i = 0; i < length; i++) residual[i] -= step * image[i];
      energy = dot(residual, residual, length);
      const T turn = energy / previous;
      for (Index i = 0; i < length; i++) direction[i] = residual[i] + turn * direction[i];
    }
    return energy <= goal;
  }

 private:
  Buffer<T> vectors_;
};

}  // namespace hb
