// What "k-sparse" means, as in linalg/model.py: k counts units, which are columns or groups,
// in every channel.
#pragma once

#include "../matrix/system.h"
#include "selection.h"

namespace hb {

template <class T> class Model {
 public:
  Model(Arena& arena, const Call& call)
      : call_(call),
        groups_(call.groups),
        width_(padded<T>(call.n)),
        pools_(groups_.count || call.channels > 1),
        selector_(arena, call.n),
        scores_(arena.take<T>(call.n)),
        dense_(arena.take<T>(pools_ * call.channels * width_)),
        picked_(arena, call.n) {}

  bool is_plain() const { return !call_.nonnegative && !pools_; }
  bool is_nonnegative() const { return call_.nonnegative; }
  Index units() const { return groups_.count ? groups_.count : call_.n; }
  T allowed(T value) const { return call_.nonnegative && value < 0 ? 0 : value; }

  // The paper's L_k: the columns, in increasing order, of the k units that keep most of u.
  void largest(const T* u, Index k, List<int>& columns, BitsOf<T>& hint) {
    if (is_plain()) return selector_.largest(u, call_.n, k, columns, hint);
    score(u);
    selector_.largest(scores_, units(), k, pools_ ? picked_ : columns, hint);
    if (pools_) return columns_of(picked_, columns);
    if (hint > 0) return;
    // Too few entries are positive, so the least negative follow them.
    const T least = std::min(*std::min_element(u, u + call_.n), T(0));
    for (Index j = 0; j < call_.n; j++) scores_[j] = u[j] - least;
    selector_.largest(scores_, call_.n, k, columns, hint);
  }

  // H_k of a fit on at least k units. Units that a non-negative fit leaves at zero are dropped.
  void prune(const Sparse<T>& fit, Index k, Sparse<T>& x, BitsOf<T>& hint) {
    if (pools_) {
      spread(fit);
      score(dense_);
    } else {
      std::copy(fit.values.begin(), fit.values.end(), zeroed(scores_, fit.size()));
    }
    selector_.largest(scores_, pools_ ? units() : fit.size(), k, picked_, hint);
    if (call_.nonnegative) {
      const auto is_idle = [&](int pick) { return scores_[pick] == 0; };
      picked_.resize(std::remove_if(picked_.begin(), picked_.end(), is_idle) - picked_.begin());
    }
    if (pools_) return take_units(x);
    x.resize(picked_.size());
    for (Index j = 0; j < x.size(); j++) {
      x.columns[j] = fit.columns[picked_[j]];
      x.values[j] = fit.values[picked_[j]];
    }
  }

  // The unit most like `gradient`, which it overwrites, among those that `x` does not have.
  int best_unit(T* gradient, const Sparse<T>& x) {
    if (is_plain()) return best_column(gradient, x);
    if (pools_) score(gradient);
    T* scores = pools_ ? scores_ : gradient;
    for (int j : x.columns) scores[unit_of(j)] = -kInfinity<T>;
    return int(std::max_element(scores, scores + units()) - scores);
  }

  // Of the unit that `best_unit` has just found, in a non-negative fit.
  bool is_useful(int unit, const T* gradient) const {
    return (pools_ ? scores_ : gradient)[unit] > 0;
  }

  // How many units of x are not zero.
  Index count(const Sparse<T>& x) {
    rank(x, picked_);
    return picked_.size();
  }

  void drop_idle(Sparse<T>& x) {
    if (pools_) return void(complete(x));
    Index kept = 0;
    for (Index j = 0; j < x.size(); j++) {
      x.columns[kept] = x.columns[j];
      x.values[kept] = x.values[j];
      kept += x.values[j] != 0;
    }
    x.resize(kept);
  }

  // The units of x that are not zero, largest first.
  void rank(const Sparse<T>& x, List<int>& ranked) {
    zeroed(scores_, units());
    for (Index j = 0; j < x.size(); j++) {
      scores_[unit_of(x.columns[j])] += pools_ ? x.values[j] * x.values[j] : std::abs(x.values[j]);
    }
    ranked.resize(0);
    for (int unit = 0; x.size() && unit < units(); unit++) {
      if (scores_[unit] > 0) ranked.push_back(unit);
    }
    std::sort(ranked.begin(), ranked.end(), [&](int a, int b) { return scores_[a] > scores_[b]; });
  }

  // Gives a start all the columns of its units, and returns how many those are.
  Index complete(Sparse<T>& start) {
    if (!pools_ || start.size() == 0) return start.size();
    rank(start, picked_);
    spread(start);
    take_units(start);
    return picked_.size();
  }

  void append(int unit, List<int>& columns) const {
    for (Index l = 0; l < call_.channels; l++) append(unit, l, columns);
  }

 private:
  void append(int unit, Index channel, List<int>& columns) const {
    const Index first = channel * width_;
    if (!groups_.count) return columns.push_back(int(first + unit));
    for (Index i = groups_.starts[unit]; i < groups_.starts[unit + 1]; i++) {
      columns.push_back(int(first + groups_.members[i]));
    }
  }

  Index unit_of(int entry) const {
    const Index column = entry < width_ ? entry : entry % width_;
    return groups_.count ? groups_.numbers[column] : column;
  }

  void spread(const Sparse<T>& x) { x.add_to(zeroed(dense_, call_.channels * width_), 1); }

  void score(const T* __restrict u) {
    T* __restrict scores = scores_;
    const Index n = call_.n, count = groups_.count;
    if (!pools_) {
      for (Index j = 0; j < n; j++) scores[j] = u[j] < 0 ? 0 : u[j];
      return;
    }
    const T least = call_.nonnegative ? 0 : -kInfinity<T>;
    const auto energy = [least](T value) {
      const T kept = value < least ? least : value;
      return kept * kept;
    };
    zeroed(scores, units());
    for (Index l = 0; l < call_.channels; l++, u += width_) {
      if (!count) {
        for (Index j = 0; j < n; j++) scores[j] += energy(u[j]);
      } else if (groups_.are_pairs) {
        for (Index g = 0; g < count; g++) scores[g] += energy(u[2 * g]) + energy(u[2 * g + 1]);
      } else {
        for (Index j = 0; j < n; j++) scores[groups_.numbers[j]] += energy(u[j]);
      }
    }
  }

  void columns_of(const List<int>& chosen, List<int>& columns) const {
    columns.resize(0);
    for (Index l = 0; l < call_.channels; l++) {
      for (int unit : chosen) append(unit, l, columns);
    }
    if (!std::is_sorted(columns.begin(), columns.end())) std::sort(columns.begin(), columns.end());
  }

  // Sets x to `dense_` on the picked units.
  void take_units(Sparse<T>& x) const {
    columns_of(picked_, x.columns);
    x.values.resize(x.size());
    for (Index j = 0; j < x.size(); j++) x.values[j] = dense_[x.columns[j]];
  }

  int best_column(T* gradient, const Sparse<T>& x) {
    for (int j : x.columns) gradient[j] = 0;
    if (const int column = selector_.largest(gradient, call_.n); column >= 0) return column;
    // No column is like the residual, so take the first that is free.
    std::fill_n(gradient, call_.n, T(1));
    for (int j : x.columns) gradient[j] = 0;
    const int column = selector_.largest(gradient, call_.n);
    gradient[column] = 0;  // its true slope, which the fit reads
    return column;
  }

  const Call& call_;
  const Groups& groups_;
  const Index width_;
  const bool pools_;  // whether a unit may have several entries
  Selector<T> selector_;
  T *scores_, *dense_;
  List<int> picked_;
};

}  // namespace hb
