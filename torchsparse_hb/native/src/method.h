// What a family of algorithms gets from the driver. Each has the shape of this outline:
//
//   void start(const Start<T>&, System<T>&, Iterate<T>& x);
//   std::optional<uint64_t> step(Tools<T>&, System<T>&, Index k, T* gradient, Iterate<T>& x);
//
// A step may overwrite the gradient. It returns a signature that is equal for equal states.
#pragma once

#include <optional>

#include "least_squares.h"
#include "selection.h"

namespace hb {

template <class T> struct Start {
  const Sparse<T>& previous;
  T alpha, beta;
};

// What the problems of one thread share.
template <class T> struct Tools {
  explicit Tools(const Team& team) : least_squares(team) {}

  Selector<T> selector;
  LeastSquares<T> least_squares;
};

}  // namespace hb
