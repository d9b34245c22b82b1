// HBHT and HBHTP, the paper's Algorithms 1 and 2, as in solvers/algorithms/heavy_ball.py.
#pragma once

#include <utility>

#include "algorithm.h"

namespace hb {

// The step sizes and the previous iterate.
template <class T> class Momentum {
 public:
  Momentum(Arena& arena, const Sizes& sizes) : previous_(arena, sizes.max_entries) {}

  void start(const Start<T>& start) {
    previous_.assign(start.previous);
    alpha = start.alpha;
    beta = start.beta;
  }

  // Overwrites the gradient with u / alpha, for u = x + alpha gradient + beta (x - x_previous).
  // Leaving out the factor alpha saves a pass over all n entries, and does not change their order.
  const T* gradient_step(T* gradient, const Sparse<T>& x) const {
    x.add_to(gradient, (1 + beta) / alpha);
    previous_.add_to(gradient, -beta / alpha);
    return gradient;
  }

  // Makes x the previous iterate. It swaps their memory, so the caller must then overwrite x.
  void move_to_previous(Sparse<T>& x) { std::swap(previous_, x); }

  T alpha = 1, beta = 0;

 private:
  Sparse<T> previous_;
};

template <class T> class HBHTP {
 public:
  HBHTP(Arena& arena, const Call&, const Sizes& sizes) : momentum_(arena, sizes) {}

  void start(Workspace<T>&, const Start<T>& start, System<T>&, Iterate<T>&) {
    momentum_.start(start);
    threshold_hint_ = 0;
    support_hash_ = 0;
  }

  bool step(Workspace<T>& workspace, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    // S1: u = x + alpha A^T (y - A x) + beta (x - x_previous)
    const T* u_over_alpha = momentum_.gradient_step(gradient, x);
    momentum_.move_to_previous(x);

    // S2: S = L_k(u), and x = argmin ||y - A z|| over all z with support in S
    workspace.model.largest(u_over_alpha, k, x.columns, threshold_hint_);
    update_signature(x);
    return workspace.project(system, x);
  }

  std::optional<uint64_t> signature;

 private:
  // A support determines its iterate. With momentum the state is two iterates, so two supports.
  void update_signature(const Iterate<T>& x) {
    const uint64_t previous_hash = std::exchange(support_hash_, x.support_hash());
    signature = momentum_.beta == 0 ? support_hash_ : support_hash_ + 2 * previous_hash;
  }

  Momentum<T> momentum_;
  BitsOf<T> threshold_hint_ = 0;
  uint64_t support_hash_ = 0;
};

// Finds the fixed points and two-cycles of an algorithm whose values keep changing on one support.
// Iterates get the same label if their residuals are equal up to rounding, as on the tensor path.
template <class T> class RecentIterates {
 public:
  RecentIterates(Arena& arena, const Call& call)
      : length_(call.channels * padded<T>(call.m)),
        last_(arena.take<T>(length_)),
        earlier_(arena.take<T>(length_)) {}

  void start(const T* residual) {
    std::copy_n(residual, length_, last_);
    std::copy_n(residual, length_, earlier_);
    last_label_ = highest_label_ = 1;
    earlier_label_ = 0;
  }

  // Labels the next iterate, and returns the last two labels as a signature.
  uint64_t record(const System<T>& system, const T* residual) {
    const T rounding = T(system.thresholds.at_rest) * std::sqrt(system.y_squared);
    const T step = distance(residual, last_);
    // A decaying oscillation also comes back to where it was, but its steps are short.
    const bool is_long_step = step > T(system.thresholds.least_swing) * rounding;
    uint64_t label;
    if (step <= rounding) {
      label = last_label_;
    } else if (is_long_step && distance(residual, earlier_) <= rounding) {
      label = earlier_label_;
    } else {
      label = ++highest_label_;
    }
    earlier_label_ = std::exchange(last_label_, label);
    std::swap(earlier_, last_);
    std::copy_n(residual, length_, last_);
    return last_label_ + (earlier_label_ << 32);
  }

 private:
  T distance(const T* a, const T* b) const {
    Vector<T> sum = {};
    for (Index i = 0; i < length_; i += kLanes<T>) {
      const Vector<T> difference = load(a + i) - load(b + i);
      sum += difference * difference;
    }
    return std::sqrt(sum_lanes<T>(sum));
  }

  const Index length_;
  T *last_, *earlier_;  // the residuals of the last two iterates
  uint64_t last_label_ = 0, earlier_label_ = 0, highest_label_ = 0;
};

template <class T> class HBHT {
 public:
  HBHT(Arena& arena, const Call& call, const Sizes& sizes)
      : momentum_(arena, sizes), recent_(arena, call) {}

  void start(Workspace<T>&, const Start<T>& start, System<T>& system, Iterate<T>& x) {
    momentum_.start(start);
    threshold_hint_ = 0;
    recent_.start(system.residual(x));
  }

  bool step(Workspace<T>& workspace, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    // S1: u = x + alpha A^T (y - A x) + beta (x - x_previous)
    const T* u_over_alpha = momentum_.gradient_step(gradient, x);
    momentum_.move_to_previous(x);

    // S2: x = H_k(u)
    workspace.model.largest(u_over_alpha, k, x.columns, threshold_hint_);
    x.values.resize(x.size());
    for (Index j = 0; j < x.size(); j++) {
      x.values[j] = workspace.model.clamp_sign(momentum_.alpha * u_over_alpha[x.columns[j]]);
    }
    x.invalidate_residual();
    signature = recent_.record(system, system.residual(x));
    return true;
  }

  std::optional<uint64_t> signature;

 private:
  Momentum<T> momentum_;
  BitsOf<T> threshold_hint_ = 0;
  RecentIterates<T> recent_;
};

}  // namespace hb
