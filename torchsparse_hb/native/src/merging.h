// Subspace pursuit and CoSaMP, as in solvers/algorithms/merging.py.
#pragma once

#include <iterator>

#include "method.h"

namespace hb {

template <class T> class Merging {
 public:
  void start(const Start<T>&, System<T>&, Iterate<T>&) { slope_threshold_ = value_threshold_ = 0; }

 protected:
  // Fits on the support of x and the columns most like the residual.
  void merge(Tools<T>& tools, System<T>& system, Index newcomers, T* gradient,
             const Iterate<T>& x) {
    tools.selector.largest(gradient, system.A.at.n, newcomers, picked_, slope_threshold_);
    merged_.columns.clear();
    std::set_union(picked_.begin(), picked_.end(), x.columns.begin(), x.columns.end(),
                   std::back_inserter(merged_.columns));
    tools.least_squares.fit(system, merged_);
  }

  // Sets x to the k largest entries of that fit.
  void prune(Tools<T>& tools, Index k, Iterate<T>& x) {
    T* values = padded_values_.zeroed(merged_.size());
    std::copy(merged_.values.begin(), merged_.values.end(), values);
    tools.selector.largest(values, merged_.size(), k, picked_, value_threshold_);
    x.columns.resize(k);
    x.values.resize(k);
    for (Index j = 0; j < k; j++) {
      x.columns[j] = merged_.columns[picked_[j]];
      x.values[j] = values[picked_[j]];
    }
    x.changed();
  }

  Iterate<T> merged_;

 private:
  std::vector<int> picked_;
  Buffer<T> padded_values_;
  T slope_threshold_ = 0, value_threshold_ = 0;
};

template <class T> struct SubspacePursuit : Merging<T> {
  std::optional<uint64_t> step(Tools<T>& tools, System<T>& system, Index k, T* gradient,
                               Iterate<T>& x) {
    this->merge(tools, system, k, gradient, x);
    if (this->merged_.size() == k) {
      std::swap(x, this->merged_);
    } else {
      this->prune(tools, k, x);
      tools.least_squares.fit(system, x);
    }
    return x.fingerprint();
  }
};

template <class T> struct CoSaMP : Merging<T> {
  std::optional<uint64_t> step(Tools<T>& tools, System<T>& system, Index k, T* gradient,
                               Iterate<T>& x) {
    this->merge(tools, system, std::min(2 * k, system.A.at.n), gradient, x);
    this->prune(tools, k, x);
    return this->merged_.fingerprint();
  }
};

}  // namespace hb
