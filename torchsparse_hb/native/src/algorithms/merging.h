// Subspace pursuit and CoSaMP, as in solvers/algorithms/merging.py.
#pragma once

#include "method.h"

namespace hb {

template <class T> class Merging {
 public:
  Merging(Arena& arena, const Call& call, const Sizes& most)
      : merged_(arena, most, call), picked_(arena, most.slots) {}

  void start(Tools<T>&, const Start<T>&, System<T>&, Iterate<T>&) {
    slope_threshold_ = value_threshold_ = 0;
  }

  std::optional<uint64_t> signature;

 protected:
  // Fits on the support of x and the columns most like the residual.
  bool merge(Tools<T>& tools, System<T>& system, Index newcomers, T* gradient,
             const Iterate<T>& x) {
    tools.model.largest(gradient, newcomers, picked_, slope_threshold_);
    int* first = merged_.columns.begin();
    merged_.resize(
        std::set_union(picked_.begin(), picked_.end(), x.columns.begin(), x.columns.end(), first) -
        first);
    return tools.project(system, merged_);
  }

  // Sets x to the k largest entries of that fit.
  void prune(Tools<T>& tools, Index k, Iterate<T>& x) {
    tools.model.prune(merged_, k, x, value_threshold_);
    x.changed();
  }

  Iterate<T> merged_;

 private:
  List<int> picked_;
  BitsOf<T> slope_threshold_ = 0, value_threshold_ = 0;
};

template <class T> struct SubspacePursuit : Merging<T> {
  using Merging<T>::Merging;

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    if (!this->merge(tools, system, k, gradient, x)) return false;
    if (x.size() == 0 && !tools.model.is_nonnegative()) {
      std::swap(x, this->merged_);
    } else {
      this->prune(tools, k, x);
      if (!tools.project(system, x)) return false;
    }
    this->signature = x.fingerprint();
    return true;
  }
};

template <class T> struct CoSaMP : Merging<T> {
  using Merging<T>::Merging;

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    if (!this->merge(tools, system, std::min(2 * k, tools.model.units()), gradient, x))
      return false;
    this->prune(tools, k, x);
    this->signature = this->merged_.fingerprint();
    return true;
  }

  friend const Sparse<T>& last_fit(const CoSaMP& method, const Sparse<T>&) {
    return method.merged_;
  }
};

}  // namespace hb
