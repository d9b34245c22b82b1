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

#include "model.h"
#include "nonnegative.h"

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
template <class T> class Tools {
 public:
  Tools(Arena& arena, const Call& call, const Sizes& most, const Team& team)
      : model(arena, call),

        least_squares_(arena, call, most, team),
        nonnegative_(arena, call, most) {}

  // The best fit on the columns of x that the model allows. False if they are dependent.
  bool project(System<T>& system, Iterate<T>& x) {
    return model.is_nonnegative() ? nonnegative_.fit(least_squares_, system, x)
                                  : least_squares_.fit(system, x);
  }

  Model<T> model;

 private:
  LeastSquares<T> least_squares_;
  NonNegativeFit<T> nonnegative_;
};

}  // namespace hb
