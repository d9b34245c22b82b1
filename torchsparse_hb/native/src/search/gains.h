// How much each addition, removal or exchange would change the rss, found without making the move.
//
// Let d be the unit vector in the span that is orthogonal to all chosen columns but one. Removing
// that column raises the rss by |d^H y|^2, and turns the residual r into r + d d^H y. Adding a
// column a then lowers the rss by |r^H a|^2 / ||a_outside||^2, where the squared norm of the part
// of a outside the span has grown by |d^H a|^2. A group has one such direction d for each column.
#pragma once

#include <utility>

#include "fit.h"

namespace hb {

constexpr Index kNone = -1;  // It stands for no unit, or for no position in the support.

struct Candidate {
  Index unit;
  double gain;  // the fall in the rss if it is added
};

template <class S> class MoveGains {
 public:
  MoveGains(Arena& arena, const SearchCall& call, const SearchFit<S>& fit)
      : call_(call),
        fit_(fit),
        directions_(Table<S>::allocate(arena, call.most * fit.unit_width, max_rank(call))),
        overlaps_(Table<S>::allocate(arena, call.most * fit.unit_width, fit.width + fit.channels)),
        row_norms_(arena.take<double>(call.most * fit.unit_width)),
        couplings_(arena.take<double>(call.most)),
        values_after_removal_(arena.take<double>(call.most)),
        group_correlations_(arena.take<Lanes<S>>(fit.unit_width * fit.channels)),
        group_gram_(arena.take<Lanes<S>>(fit.unit_width * fit.unit_width)) {}

  // Computes the directions d and their overlaps for a support of `size` units. It must be called
  // after each move. Only exchanges and the signs after an addition need d^H A, `with_columns`.
  void update(Index size, bool with_columns) {
    const Index unit_width = fit_.unit_width, rank = fit_.rank;
    size_ = size;
    // The directions of a unit are its rows of R^-1, made orthonormal by Gram-Schmidt.
    for (Index slot = 0; slot < size * unit_width; slot++) {
      const Row<S> d = directions_[slot];
      d.assign(fit_.R_inverse(slot), rank);
      for (Index earlier = slot / unit_width * unit_width; earlier < slot; earlier++) {
        d.add(scaled(directions_[earlier].inner(d, rank), -1), directions_[earlier], rank);
      }
      row_norms_[slot] = std::sqrt(d.squared_norm(rank));
      d.assign(d, rank, row_norms_[slot] > 0 ? 1 / row_norms_[slot] : 0);
    }
    const Index first = with_columns ? 0 : fit_.width / kLine<float> * kLine<float>;
    multiply(overlaps_.from_column(first), directions_, fit_.coordinates().from_column(first),
             size * unit_width, rank, fit_.width + fit_.channels - first);
  }

  // Returns the rise in the rss if the unit at `position` were removed.
  double removal_cost(Index position) const {
    double sum = 0;
    for (Index slot = position * fit_.unit_width; slot < (position + 1) * fit_.unit_width; slot++) {
      for (Index l = 0; l < fit_.channels; l++) sum += abs_squared(y_overlap(slot, l));
    }
    return sum;
  }

  bool removal_keeps_signs(Index position) {
    if (!checks_signs()) return true;
    predict_removal(position);
    const double* values = values_after_removal_;
    return *std::min_element(values + call_.included_count, values + size_) >= min_allowed_value_;
  }

  // Returns the best unit to add once the unit at position `leaving` (or `kNone`) has been removed.
  // The result's unit is `kNone` if no allowed unit gains more than `min_gain`.
  Candidate best_addition(Index leaving, double min_gain, const bool* is_chosen) {
    Candidate best{kNone, min_gain};
    bool has_predicted_removal = false;
    const auto check_lanes = [&](Index first, Gains gains) {
      for (Index lane = 0; lane < std::min<Index>(kDoubles, call_.units - first); lane++) {
        const double gain = gains.numerator[lane] / gains.denominator[lane];
        if (!(gain > best.gain) || is_chosen[first + lane]) continue;
        if (checks_signs()) {
          if (!has_predicted_removal) predict_removal(leaving);
          has_predicted_removal = true;
          const double new_value = gains.correlation[lane] / gains.denominator[lane];
          if (!addition_keeps_signs(leaving, first + lane, new_value)) continue;
        }
        best = {first + lane, gain};
      }
    };
    // Few units beat the best so far. So a vector of them is first tested without any division,
    // and its lanes are checked one by one only if some numerator exceeds best_gain * denominator.
    const auto scan = [&](auto gains_from, auto needs_positive_correlation) {
      double best_gain = min_gain;
      for (Index first = 0, end = call_.units; first < end; first += kDoubles) {
        Gains gains = gains_from(first);
        if (needs_positive_correlation) {
          gains.numerator = gains.correlation > 0 ? gains.numerator : 0;
        }
        const Doubles excess = gains.numerator - best_gain * gains.denominator;
        if (!greater_mask<int64_t>(bit_cast<Vector<int64_t>>(excess), 0)) continue;
        check_lanes(first, gains);
        best_gain = best.gain;
      }
    };
    const bool is_exchange = leaving != kNone, nonnegative = call_.nonnegative;
    if (fit_.unit_width > 1) {
      scan([&](Index first) { return group_gains(leaving, first); }, nonnegative);
    } else if (is_exchange && fit_.channels == 1 && !nonnegative) {
      // Most scans are of this kind, so it gets compile-time constants that remove the branches.
      const auto one_channel = std::integral_constant<Index, 1>();
      scan(column_gains(leaving, std::true_type(), one_channel), std::false_type());
    } else {
      scan(column_gains(leaving, is_exchange, fit_.channels), nonnegative);
    }
    return best;
  }

 private:
  // The gains of `kDoubles` consecutive units, as fractions.
  struct Gains {
    Doubles numerator, denominator;
    Doubles correlation;  // r^H a, summed over the unit's columns and channels
  };

  // A group only has to enter with a positive correlation, so the other values are not predicted.
  bool checks_signs() const { return call_.nonnegative && fit_.unit_width == 1; }

  S y_overlap(Index slot, Index channel) const { return overlaps_[slot][fit_.width + channel]; }

  static HB_INLINE Doubles clamp_min(Doubles values, double minimum) {
    return values > minimum ? values : minimum;
  }

  // Returns a function that gives the gains of the single columns from `first` on.
  template <class Flag, class Count>
  auto column_gains(Index leaving, Flag is_exchange, Count channels) const {
    const Row<S> overlaps = overlaps_[is_exchange ? leaving : 0];
    const Row<S> y_overlaps = overlaps.from(fit_.width);
    const Row<S> outside = fit_.outside_gram(0, 0);
    const Table<S> correlations = fit_.correlations();
    const double in_span = call_.rules.inside;  // It keeps the denominator positive.
    return [=](Index first) __attribute__((always_inline)) {
      const Lanes<S> overlap = is_exchange ? overlaps.lanes(first) : Lanes<S>{};
      Gains gains{};
      gains.denominator = clamp_min(real(outside.lanes(first)), 0) + in_span + abs_squared(overlap);
      for (Index l = 0; l < channels; l++) {
        Lanes<S> correlation = correlations[l].lanes(first);
        if (is_exchange) add_product(correlation, conj(y_overlaps[l]), overlap);
        gains.numerator += abs_squared(correlation);
        gains.correlation += real(correlation);
      }
      return gains;
    };
  }

  // Returns the gains of the groups from `first` on. A group gains c G^-1 c^H, where c holds its
  // correlations r^H a, and G is the Gram matrix of its columns' parts outside the span.
  Gains group_gains(Index leaving, Index first) {
    const Index g = fit_.unit_width, channels = fit_.channels;
    Gains gains{{}, Doubles{} + 1, {}};

    // Form c and the upper triangle of G as they would be after the removal, if there is one.
    const Index first_slot = std::max<Index>(leaving, 0) * g, end_slot = (leaving + 1) * g;
    const auto overlap = [&](Index slot, Index a) {
      return overlaps_[slot].lanes(a * fit_.padded_units + first);
    };
    for (Index a = 0; a < g; a++) {
      for (Index l = 0; l < channels; l++) {
        Lanes<S> sum = fit_.correlations()[l].lanes(a * fit_.padded_units + first);
        for (Index slot = first_slot; slot < end_slot; slot++) {
          add_product(sum, conj(y_overlap(slot, l)), overlap(slot, a));
        }
        group_correlations_[a * channels + l] = sum;
        gains.correlation += real(sum);
      }
      for (Index b = a; b < g; b++) {
        Lanes<S> sum = fit_.outside_gram(a, b).lanes(first);
        if (a == b) sum = from_real<S>(clamp_min(real(sum), 0) + call_.rules.inside);
        for (Index slot = first_slot; slot < end_slot; slot++) {
          add_product(sum, conj(overlap(slot, a)), overlap(slot, b));
        }
        group_gram_[a * g + b] = sum;
      }
    }

    // Gaussian elimination turns c G^-1 c^H into the sum of |c_a|^2 / pivot_a.
    for (Index a = 0; a < g; a++) {
      const Lanes<S>* c = group_correlations_ + a * channels;
      const Lanes<S>* row = group_gram_ + a * g;
      const Doubles inverse_pivot = 1 / clamp_min(real(row[a]), call_.rules.inside);
      for (Index l = 0; l < channels; l++) gains.numerator += abs_squared(c[l]) * inverse_pivot;
      for (Index b = a + 1; b < g; b++) {
        const Lanes<S> multiplier = scaled(row[b], -inverse_pivot);
        for (Index l = 0; l < channels; l++) {
          add_product(group_correlations_[b * channels + l], multiplier, c[l]);
        }
        for (Index j = b; j < g; j++) add_product(group_gram_[b * g + j], conj(multiplier), row[j]);
      }
    }
    return gains;
  }

  // Predicts each value, summed over the channels, after the removal of the column at position
  // `leaving` (or of `kNone`). The value of slot i is row_norms_[i] * d_i^H y, and the removal
  // lowers it by couplings_[i] * d_leaving^H y.
  void predict_removal(Index leaving) {
    const auto total_y_overlap = [&](Index slot) {
      double sum = 0;
      for (Index l = 0; l < fit_.channels; l++) sum += real(y_overlap(slot, l));
      return sum;
    };
    const double removed = leaving == kNone ? 0 : total_y_overlap(leaving);
    min_allowed_value_ = 0;
    for (Index slot = 0; slot < size_; slot++) {
      const double value = row_norms_[slot] * total_y_overlap(slot);
      min_allowed_value_ = std::min(min_allowed_value_, -call_.rules.sign_slack * std::abs(value));
      couplings_[slot] =
          leaving == kNone ? 0 : real(directions_[leaving].inner(fit_.R_inverse(slot), fit_.rank));
      values_after_removal_[slot] = value - couplings_[slot] * removed;
    }
  }

  // After `predict_removal`, returns whether the values stay non-negative if `column` enters with
  // `new_value`. Each falls by that times its coefficient in the regression of the new column.
  bool addition_keeps_signs(Index leaving, Index column, double new_value) const {
    const double overlap = leaving == kNone ? 0 : real(overlaps_[leaving][column]);
    for (Index slot = call_.included_count; slot < size_; slot++) {
      const double coefficient =
          row_norms_[slot] * real(overlaps_[slot][column]) - couplings_[slot] * overlap;
      const double value = values_after_removal_[slot] - coefficient * new_value;
      if (!(value >= min_allowed_value_)) return false;
    }
    return true;
  }

  const SearchCall& call_;
  const SearchFit<S>& fit_;
  Table<S> directions_;  // d^H Q for each slot
  Table<S> overlaps_;    // d^H [A, y] for each slot
  double* row_norms_;    // the norms of the directions before they were normalised
  double *couplings_, *values_after_removal_;
  Lanes<S>* group_correlations_;
  Lanes<S>* group_gram_;
  Index size_ = 0;
  double min_allowed_value_ = 0;  // It is slightly negative, to allow for rounding.
};

}  // namespace hb
