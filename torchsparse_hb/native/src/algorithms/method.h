// What a family of algorithms gets from the driver. Each has the shape of this outline:
//
//   Method(Arena&, const Call&, const Sizes&);
//   void start(Tools<T>&, const Start<T>&, System<T>&, Iterate<T>& x);
//   bool step(Tools<T>&, System<T>&, Index k, T* gradient, Iterate<T>& x);
//   std::optional<uint64_t> signature;  // after a step; equal for equal states
//
// A step may overwrite the gradient. It returns false if it met a singular support.
#pragma once

#include <optional>

#include "../fits/nonnegative.h"
#include "model.h"

namespace hb {

template <class T> struct Start {
  const Sparse<T>& previous;
  T alpha, beta;
};

// The least-squares fit that x was cut from. A method that cuts has its own overload.
template <class T, class Method> const Sparse<T>& last_fit(const Method&, const Sparse<T>& x) {
  return x;
}

// Whether a method that adds a unit at a time has fewer than k in use.
template <class Method> bool is_short(const Method&) { return false; }

// What the problems of one thread share.
template <class T> class Tools {
 public:
  Tools(Arena& arena, const Call& call, const Sizes& most, const Team& team)
      : model(arena, call),
        least_squares_(arena, call, most, team),
        nonnegative_(arena, call, most) {}

  // The best fit on the columns of x that the model allows. False if they are dependent.
  bool project(System<T>& system, Iterate<T>& x) {
    if (system.channels == 1) return fit(system, x, 0, 1);
    x.values.resize(x.size());
    x.energy = 0;
    x.has_residual = true;
    for (Index l = 0; l < system.channels; l++) {
      System<T> own = system.channel(l);
      Iterate<T> part(x, l, system.channels, system.A.at.height);
      if (!fit(own, part, l, system.channels)) return false;
      own.residual_norm(part);
      x.energy += part.energy;
      x.has_residual &= part.has_residual;
    }
    return true;
  }

  Model<T> model;

 private:
  bool fit(System<T>& system, Iterate<T>& x, Index channel, Index channels) {
    if (model.is_nonnegative()) return nonnegative_.fit(least_squares_, system, x);
    return least_squares_.fit(system, x, channel > 0, channels);
  }

  LeastSquares<T> least_squares_;
  NonNegativeFit<T> nonnegative_;
};

}  // namespace hb
