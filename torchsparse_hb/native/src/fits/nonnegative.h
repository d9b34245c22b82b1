// Non-negative least squares on a support, by the active-set method of linalg/nonnegative.py.
//
// The first few passes free and fix many columns at once, which usually ends the fit but can cycle.
// The later ones take Lawson and Hanson's steps, one column at a time, which cannot.
#pragma once

#include "least_squares.h"

namespace hb {

template <class T> class NonNegativeFit {
  // A fixed column has the value 0. A barred one is fixed and may not be freed until x has moved,
  // because its positive gradient proved to be rounding error.
  enum State : char { fixed, free, barred };

 public:
  NonNegativeFit(Arena& arena, const Call& call, const Sizes& sizes)
      : free_fit_(arena, sizes, call),
        states_(arena.take<State>(sizes.max_columns)),
        target_(arena.take<T>(sizes.max_columns)) {}

  // Sets the values of x for its support. Returns false on dependent columns or too many steps.
  bool fit(LeastSquares<T>& least_squares, System<T>& system, Iterate<T>& x) {
    const Thresholds& thresholds = system.thresholds;
    x.values.resize(x.size());
    std::fill(x.values.begin(), x.values.end(), T(0));
    std::fill_n(states_, x.size(), free);
    T rounding = 0;  // A gradient up to this size counts as zero.
    for (int j : x.columns) {
      rounding = std::max(rounding, T(thresholds.least_slope) * std::abs(system.correlation[j]));
    }
    const Index max_steps = thresholds.steps_per_column * x.size() + thresholds.spare_steps;
    Index passes = 0;  // A pass ends when the fit on the free columns is positive.
    const auto one_at_a_time = [&] { return passes >= thresholds.block_passes; };
    for (Index step = 0; step < max_steps; step++) {
      if (!fit_free_columns(least_squares, system, x)) return false;
      if (!move_toward_target(x, one_at_a_time())) continue;
      passes++;
      if (free_improving_columns(system, x, rounding, one_at_a_time())) continue;
      if (free_fit_.has_residual) {
        std::copy_n(free_fit_.residual, system.A.layout.padded_m, x.residual);
      }
      x.has_residual = free_fit_.has_residual;
      x.rss = free_fit_.rss;
      return true;
    }
    return false;
  }

 private:
  bool fit_free_columns(LeastSquares<T>& least_squares, System<T>& system, const Iterate<T>& x) {
    free_fit_.resize(0);
    free_fit_.invalidate_residual();
    for (Index j = 0; j < x.size(); j++) {
      if (states_[j] == free) free_fit_.columns.push_back(x.columns[j]);
    }
    if (free_fit_.size() && !least_squares.fit(system, free_fit_)) return false;
    for (Index j = 0, next = 0; j < x.size(); j++) {
      target_[j] = states_[j] == free ? free_fit_.values[next++] : 0;
    }
    return true;
  }

  // If the target is positive on the free columns, this moves x there and returns true. Otherwise
  // it fixes all the columns that are not, or else moves x until the first of them reaches zero and
  // fixes that one.
  bool move_toward_target(Iterate<T>& x, bool one_at_a_time) {
    const auto is_infeasible = [&](Index j) { return states_[j] == free && target_[j] <= 0; };
    const auto step_to_zero = [&](Index j) {
      return x.values[j] / std::max(x.values[j] - target_[j], std::numeric_limits<T>::min());
    };
    T step = kInfinity<T>, squared_distance = 0;
    for (Index j = 0; j < x.size(); j++) {
      if (is_infeasible(j)) step = std::min(step, step_to_zero(j));
      squared_distance += (target_[j] - x.values[j]) * (target_[j] - x.values[j]);
    }
    if (step == kInfinity<T>) {
      if (one_at_a_time && squared_distance > kEps<T> * dot(target_, target_, x.size())) {
        std::replace(states_, states_ + x.size(), barred, fixed);
      }
      std::copy_n(target_, x.size(), x.values.begin());
      return true;
    }
    for (Index j = 0; j < x.size(); j++) {
      T& value = x.values[j];
      if (!one_at_a_time) {
        if (is_infeasible(j)) states_[j] = fixed;
      } else if (is_infeasible(j) && step_to_zero(j) == step) {
        states_[j] = value == 0 ? barred : fixed;
        value = 0;
      } else {
        value = std::max(value + step * (target_[j] - value), T(0));
      }
    }
    return false;
  }

  // Frees the fixed columns whose gradient is positive, or only the steepest of them. Returns false
  // if there is none, which means that x is optimal.
  bool free_improving_columns(System<T>& system, const Iterate<T>& x, T rounding,
                              bool one_at_a_time) {
    if (free_fit_.size() == x.size()) return false;
    const T* residual = system.residual(free_fit_);
    const T* const* columns = system.A.columns(x.columns);
    const Index length = system.A.layout.padded_m;
    Index steepest = -1;
    T max_gradient = rounding;
    for (Index j = 0; j < x.size(); j++) {
      const T gradient = states_[j] == fixed ? dot(columns[j], residual, length) : 0;
      if (!one_at_a_time && gradient > rounding) states_[j] = free;
      if (gradient > max_gradient) {
        max_gradient = gradient;
        steepest = j;
      }
    }
    if (steepest >= 0) states_[steepest] = free;
    return steepest >= 0;
  }

  Iterate<T> free_fit_;  // the unconstrained fit on the free columns
  State* states_;
  T* target_;  // the values of that fit on the whole support, with zeros for the other columns
};

}  // namespace hb
