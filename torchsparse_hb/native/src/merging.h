// Subspace pursuit and CoSaMP, as in solvers/algorithms/merging.py.
#pragma once

#include "method.h"

namespace hb {

template <class T> class Merging {
 public:
  Merging(Arena& arena, const Call& call, const Sizes& most)
      : merged_(arena, most, call.m),
        picked_(arena, most.slots),
        padded_values_(arena.take<T>(most.slots)) {}

  void start(const Start<T>&, System<T>&, Iterate<T>&) { slope_threshold_ = value_threshold_ = 0; }

  std::optional<uint64_t> signature;

 protected:
  // Fits on the support of x and the columns most like the residual.
  bool merge(Tools<T>& tools, System<T>& system, Index newcomers, T* gradient,
             const Iterate<T>& x) {
    tools.selector.largest(gradient, system.A.at.n, newcomers, picked_, slope_threshold_);
    int* first = merged_.columns.begin();
    merged_.resize(
        std::set_union(picked_.begin(), picked_.end(), x.columns.begin(), x.columns.end(), first) -
        first);
    return tools.least_squares.fit(system, merged_);
  }

  // Sets x to the k largest entries of that fit.
  void prune(Tools<T>& tools, Index k, Iterate<T>& x) {
    T* values = zeroed(padded_values_, merged_.size());
    std::copy(merged_.values.begin(), merged_.values.end(), values);
    tools.selector.largest(values, merged_.size(), k, picked_, value_threshold_);
    x.resize(k);
    for (Index j = 0; j < k; j++) {
      x.columns[j] = merged_.columns[picked_[j]];
      x.values[j] = values[picked_[j]];
    }
    x.changed();
  }

  Iterate<T> merged_;

 private:
  List<int> picked_;
  T* padded_values_;
  BitsOf<T> slope_threshold_ = 0, value_threshold_ = 0;
};

template <class T> struct SubspacePursuit : Merging<T> {
  using Merging<T>::Merging;

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    if (!this->merge(tools, system, k, gradient, x)) return false;
    if (this->merged_.size() == k) {
      std::swap(x, this->merged_);
    } else {
      this->prune(tools, k, x);
      if (!tools.least_squares.fit(system, x)) return false;
    }
    this->signature = x.fingerprint();
    return true;
  }
};

template <class T> struct CoSaMP : Merging<T> {
  using Merging<T>::Merging;

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    if (!this->merge(tools, system, std::min(2 * k, system.A.at.n), gradient, x)) return false;
    this->prune(tools, k, x);
    this->signature = this->merged_.fingerprint();
    return true;
  }

  friend const Sparse<T>& last_fit(const CoSaMP& method, const Sparse<T>&) {
    return method.merged_;
  }
};

}  // namespace hb
