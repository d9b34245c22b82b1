// What a family of algorithms gets from the driver. Each has the shape of this outline:
//
//   Method(Arena&, const Call&, const Sizes&);
//   void start(const Start<T>&, System<T>&, Iterate<T>& x);
//   bool step(Tools<T>&, System<T>&, Index k, T* gradient, Iterate<T>& x);
//   std::optional<uint64_t> signature;  // after a step; equal for equal states
//
// A step may overwrite the gradient. It returns false if it met a singular support.
#pragma once

#include <optional>

#include "least_squares.h"
#include "selection.h"

namespace hb {

template <class T> struct Start {
  const Sparse<T>& previous;
  T alpha, beta;
};

// The least-squares fit that x was cut from. A method that cuts has its own overload.
template <class T, class Method> const Sparse<T>& last_fit(const Method&, const Sparse<T>& x) {
  return x;
}

// What the problems of one thread share.
template <class T> struct Tools {
  Tools(Arena& arena, const Call& call, const Sizes& most, const Team& team)
      : selector(arena, call.n), least_squares(arena, call, most, team) {}

  Selector<T> selector;
  LeastSquares<T> least_squares;
};

}  // namespace hb
