// The weights that give a matrix's columns unit norm, and leave out the repeated ones.
#pragma once

#include <utility>

#include "../machine/threads.h"
#include "rows.h"

namespace hb {

template <class T> class Weigher {
  static constexpr int kProbes = 4;                       // the rows of `Call::probes`
  static constexpr Index kCells = 32;                     // in the table, for each column
  static constexpr double kCellWidth = 8, kFar = 0x1p50;  // in tolerances, and in cells

 public:
  Weigher(Arena& arena, const Call& call, const Team& team)
      : rows(arena, call),
        team_(team),
        m_(call.m),
        n_(call.n),
        alike_(call.thresholds.alike),
        rounding_(call.thresholds.least_slope),
        keeps_repeats_(call.groups.count),
        keeps_opposites_(call.nonnegative),
        probes_(static_cast<const T*>(call.probes)),
        sums_(arena.take<T>((1 + kProbes) * n_)),
        runs_(arena.take<T>((1 + kProbes) * n_)),
        order_(arena.take<std::pair<T, int>>(n_)),
        crowds_(arena.take<uint8_t>(kCells * n_)) {}

  Rows<T> rows;

  // Fills in the padded weights of the selected `rows`. False for NaN, or for units that would make
  // products overflow.
  bool weigh(T* weights) {
    zeroed(sums_, (1 + kProbes) * n_);
    zeroed(runs_, (1 + kProbes) * n_);
    team_.split(rows.count * n_, n_, [&](Index left, Index right) { sum_over_rows(left, right); });
    const T least = std::sqrt(std::numeric_limits<T>::min());
    const T most = probes_ ? kInfinity<T> : 1 / least;
    const T unseen = rows.is_whole() || !probes_
                         ? -1
                         : rounding_ * rounding_ * *std::max_element(sums_, sums_ + n_);
    bool has_tiny = false;
    zeroed(weights, n_);
    for (Index j = 0; j < n_; j++) {
      if (!(sums_[j] < most)) return false;
      if (sums_[j] <= unseen && is_rounding(j)) {
        sums_[j] = kInfinity<T>;  // which gives it the weight 0
      }
      has_tiny |= sums_[j] <= least;
      weights[j] = !probes_ ? 1 : sums_[j] <= least ? 0 : 1 / std::sqrt(sums_[j]);
    }
    if (has_tiny && !are_zero_up_to(least)) return false;
    if (probes_ && !keeps_repeats_) drop_repeats(weights);
    return true;
  }

 private:
  // Each column's squares, and then its product with each probe.
  void sum_over_rows(Index left, Index right) {
    constexpr Index kRows = 8;  // which are still in the cache for the probes
    const Index length = right - left, probes = probes_ ? kProbes : 0;
    for (Index first = 0; first < rows.count; first += kRows) {
      const Index count = std::min(kRows, rows.count - first);
      for (Index i = first; i < first + count; i++) {
        T* __restrict squares = runs_ + left;
        const T* __restrict entries = rows.first[i] + left;
        const T scale = rows.scales[i];
        for (Index j = 0; j < length; j++) squares[j] += scale * entries[j] * (scale * entries[j]);
      }
      for (Index probe = 0; probe < probes; probe++) {
        rows.add(runs_ + (1 + probe) * n_ + left, left, length, first, count, probes_ + probe * m_);
      }
      if ((first + kRows) % kRun != 0 && first + kRows < rows.count) continue;
      for (Index at = left; at < (1 + probes) * n_; at += n_)
        bank_each(sums_ + at, runs_ + at, length);
    }
  }

  // As `is_unseen` of operators/own_rows.py, for a column that is rounding beside the others.
  bool is_rounding(Index column) const {
    double own = 0, whole = 0, largest = 0;
    for (Index i = 0; i < rows.count; i++) {
      const double entry = double(rows.first[i][column]) * rows.scales[i];
      own += entry * entry;
      largest = std::max<double>(largest, rows.scales[i]);
    }
    for (Index i = 0; own > 0 && i < rows.stored(); i++) {
      const double entry = rows.matrix[i * n_ + column] * largest * rounding_;
      whole += std::isfinite(entry) ? entry * entry : 0;
    }
    return own > 0 && own <= whole;
  }

  // Whether the columns whose squares are at most `least` hold only zeros.
  bool are_zero_up_to(T least) const {
    int found = 0;
    for (Index i = 0; i < rows.count && !found; i++) {
      const T* row = rows.first[i];
      for (Index j = 0; j < n_; j++) found |= (sums_[j] <= least) & (row[j] != 0);
    }
    return !found;
  }

  // Most keys have no other near them, and need no sorting. Two that are alike share a cell of one
  // of two staggered grids, whose cells are counted in a small table by their hashes.
  Index list_crowded(const T* keys, const T* weights) {
    const auto cell = [&, per_key = 1 / (kCellWidth * double(alike_))](Index j, int grid) {
      const auto place = int64_t(std::clamp(keys[j] * per_key + 0.5 * grid, -kFar, kFar) + kFar);
      return (uint64_t(2 * place + grid) * 0x9E3779B97F4A7C15 >> 32) * uint64_t(kCells * n_) >> 32;
    };
    std::fill_n(crowds_, kCells * n_, 0);
    for (Index j = 0; j < n_; j++) {
      for (int grid : {0, 1}) {
        uint8_t& crowd = crowds_[cell(j, grid)];
        crowd += crowd < 2;
      }
    }
    Index count = 0;
    for (int j = 0; j < n_; j++) {
      order_[count] = {keys[j], j};
      count += (weights[j] != 0) & ((crowds_[cell(j, 0)] | crowds_[cell(j, 1)]) > 1);
    }
    return count;
  }

  // As in linalg/repeats.py: copies of a column agree under every probe.
  void drop_repeats(T* weights) {
    T* keys = sums_ + n_;
    for (int p = 0; p < kProbes; p++) {
      T* __restrict own = keys + p * n_;
      for (Index j = 0; j < n_; j++) own[j] *= weights[j];
      for (Index j = 0; !keeps_opposites_ && j < n_; j++) own[j] = std::abs(own[j]);
    }
    const Index count = list_crowded(keys, weights);
    std::sort(order_, order_ + count);
    const auto same = [&](int a, int b) {
      for (int p = 1; p < kProbes; p++) {
        if (std::abs(keys[p * n_ + a] - keys[p * n_ + b]) > alike_) return false;
      }
      return true;
    };
    for (Index first = 0; first < count; first++) {
      const auto [key, a] = order_[first];
      for (Index next = first + 1; next < count && weights[a] != 0; next++) {
        const auto [next_key, b] = order_[next];
        if (next_key - key > alike_) break;
        if (weights[b] != 0 && same(a, b)) weights[std::max(a, b)] = 0;
      }
    }
  }

  const Team& team_;
  const Index m_, n_;
  const T alike_, rounding_;
  const bool keeps_repeats_, keeps_opposites_;
  const T* probes_;
  T *sums_, *runs_;
  std::pair<T, int>* order_;
  uint8_t* crowds_;
};

}  // namespace hb
