// Non-negative least squares on a support, by the passes of linalg/nonnegative.py.
#pragma once

#include "least_squares.h"

namespace hb {

template <class T> class NonNegativeFit {
  enum Slot : char { fixed, free, barred };  // the last are fixed, and their slope was rounding

 public:
  NonNegativeFit(Arena& arena, const Call& call, const Sizes& most)
      : trial_(arena, most, call),
        slots_(arena.take<Slot>(most.columns)),
        target_(arena.take<T>(most.columns)) {}

  // Sets the values of x for its columns. False if a fit met dependent columns, or it did not end.
  bool fit(LeastSquares<T>& least_squares, System<T>& system, Iterate<T>& x) {
    const Thresholds& limits = system.thresholds;
    const Index width = x.size();
    x.values.resize(width);
    std::fill(x.values.begin(), x.values.end(), T(0));
    std::fill_n(slots_, width, free);
    T floor = 0;
    for (int j : x.columns)
      floor = std::max(floor, T(limits.least_slope) * std::abs(system.correlation[j]));
    for (Index step = 0, passes = 0; step < limits.steps_per_column * width + limits.spare_steps;
         step++) {
      if (!fit_free_columns(least_squares, system, x)) return false;
      const bool careful = passes >= limits.bold_passes;
      if (!move_toward_target(x, careful)) continue;
      if (free_rising_columns(system, x, floor, ++passes < limits.bold_passes)) continue;
      if (trial_.has_residual) std::copy_n(trial_.residual, system.A.at.height, x.residual);
      x.has_residual = trial_.has_residual;
      x.energy = trial_.energy;
      return true;
    }
    return false;
  }

 private:
  bool fit_free_columns(LeastSquares<T>& least_squares, System<T>& system, const Iterate<T>& x) {
    trial_.resize(0);
    trial_.changed();
    for (Index j = 0; j < x.size(); j++) {
      if (slots_[j] == free) trial_.columns.push_back(x.columns[j]);
    }
    if (trial_.size() && !least_squares.fit(system, trial_)) return false;
    for (Index j = 0, i = 0; j < x.size(); j++)
      target_[j] = slots_[j] == free ? trial_.values[i++] : 0;
    return true;
  }

  // True if it got there. A careful step stops where the first value reaches zero, and a bold one
  // drops all that would not be positive.
  bool move_toward_target(Iterate<T>& x, bool careful) {
    const auto is_negative = [&](Index j) { return slots_[j] == free && target_[j] <= 0; };
    const auto reach = [&](Index j) {
      return x.values[j] / std::max(x.values[j] - target_[j], std::numeric_limits<T>::min());
    };
    T step = kInfinity<T>, change = 0;
    for (Index j = 0; j < x.size(); j++) {
      if (is_negative(j)) step = std::min(step, reach(j));
      change += (target_[j] - x.values[j]) * (target_[j] - x.values[j]);
    }
    if (step == kInfinity<T>) {
      if (careful && change > kEps<T> * dot(target_, target_, x.size())) {
        std::replace(slots_, slots_ + x.size(), barred, fixed);
      }
      std::copy_n(target_, x.size(), x.values.begin());
      return true;
    }
    for (Index j = 0; j < x.size(); j++) {
      T& value = x.values[j];
      const bool is_blocked = is_negative(j) && (!careful || reach(j) == step);
      if (is_blocked) slots_[j] = careful && value == 0 ? barred : fixed;
      if (careful) value = is_blocked ? 0 : std::max(value + step * (target_[j] - value), T(0));
    }
    return false;
  }

  // All of them if it is `bold`, and else the steepest. False if there is none.
  bool free_rising_columns(System<T>& system, const Iterate<T>& x, T floor, bool bold) {
    if (trial_.size() == x.size()) return false;
    const T* residual = system.residual_of(trial_);
    const T* const* columns = system.A.columns(x.columns);
    Index steepest = -1;
    T most = floor;
    for (Index j = 0; j < x.size(); j++) {
      const T slope = slots_[j] == fixed ? dot(columns[j], residual, system.A.at.height) : 0;
      if (bold && slope > floor) slots_[j] = free;
      if (slope > most) most = slope, steepest = j;
    }
    if (steepest >= 0) slots_[steepest] = free;
    return steepest >= 0;
  }

  Iterate<T> trial_;  // the fit on the free columns
  Slot* slots_;
  T* target_;  // its values, in the slots of x
};

}  // namespace hb
