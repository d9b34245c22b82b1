// HBHT and HBHTP, as in solvers/algorithms/heavy_ball.py.
#pragma once

#include <utility>

#include "method.h"

namespace hb {

template <class T> class Ball {
 public:
  Ball(Arena& arena, const Sizes& most) : previous_(arena, most.slots) {}

  void start(const Start<T>& start) {
    previous_.assign(start.previous);
    alpha = start.alpha;
    beta = start.beta;
    threshold_ = 0;
  }

  // Turns the gradient into u / alpha, and moves x to the k largest entries of u.
  void roll(Tools<T>& tools, Index k, T* gradient, Iterate<T>& x) {
    x.add_to(gradient, (1 + beta) / alpha);
    previous_.add_to(gradient, -beta / alpha);
    std::swap<Sparse<T>>(previous_, x);
    tools.model.largest(gradient, k, x.columns, threshold_);
  }

  T alpha = 1, beta = 0;

 private:
  Sparse<T> previous_;
  BitsOf<T> threshold_ = 0;
};

template <class T> class HeavyBallPursuit {
 public:
  HeavyBallPursuit(Arena& arena, const Call&, const Sizes& most) : ball_(arena, most) {}

  void start(Tools<T>&, const Start<T>& start, System<T>&, Iterate<T>&) {
    ball_.start(start);
    last_support_ = 0;
  }

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    ball_.roll(tools, k, gradient, x);
    // With momentum the state is two supports.
    const uint64_t earlier = std::exchange(last_support_, x.fingerprint());
    signature = last_support_ + (ball_.beta != 0) * 2 * earlier;
    return tools.project(system, x);
  }

  std::optional<uint64_t> signature;

 private:
  Ball<T> ball_;
  uint64_t last_support_ = 0;
};

template <class T> class HeavyBallThresholding {
 public:
  HeavyBallThresholding(Arena& arena, const Call& call, const Sizes& most)
      : ball_(arena, most),
        height_(call.channels * padded<T>(call.m)),
        last_(arena.take<T>(height_)),
        earlier_(arena.take<T>(height_)) {}

  void start(Tools<T>&, const Start<T>& start, System<T>& system, Iterate<T>& x) {
    ball_.start(start);
    std::copy_n(system.residual_of(x), height_, last_);
    std::copy_n(last_, height_, earlier_);
    label_ = newest_label_ = 1;
    earlier_label_ = 0;
  }

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    ball_.roll(tools, k, gradient, x);
    x.values.resize(x.size());
    for (Index j = 0; j < x.size(); j++) {
      x.values[j] = tools.model.allowed(ball_.alpha * gradient[x.columns[j]]);
    }
    x.changed();
    signature =
        labelled(system.residual_of(x), T(system.thresholds.at_rest) * std::sqrt(system.energy),
                 T(system.thresholds.least_swing));
    return true;
  }

  std::optional<uint64_t> signature;

 private:
  // As in solvers/engine/repetition.py: iterates that are equal to within rounding share a label.
  uint64_t labelled(const T* residual, T rounding, T least_swing) {
    const auto distance = [&](const T* other) {
      Vector<T> sum = {};
      for (Index i = 0; i < height_; i += kLanes<T>) {
        const Vector<T> gap = load(residual + i) - load(other + i);
        sum += gap * gap;
      }
      return std::sqrt(total<T>(sum));
    };
    const T moved = distance(last_);
    const bool returned = moved > least_swing * rounding && distance(earlier_) <= rounding;
    const uint64_t label = moved <= rounding ? label_ : returned ? earlier_label_ : ++newest_label_;
    earlier_label_ = std::exchange(label_, label);
    std::swap(earlier_, last_);
    std::copy_n(residual, height_, last_);
    return label_ + (earlier_label_ << 32);
  }

  Ball<T> ball_;
  const Index height_;
  T *last_, *earlier_;
  uint64_t label_ = 0, earlier_label_ = 0, newest_label_ = 0;
};

}  // namespace hb
