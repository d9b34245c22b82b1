// What each move of a search would gain: `Tableau.prospects` of solvers/stepwise/tableau.py.
//
// Only the best move is wanted, so a gain is first held against the best so far. Few pass, and only
// those are divided out and checked for signs.
#pragma once

#include <utility>

#include "fit.h"

namespace hb {

constexpr Index kNobody = -1;

struct Offer {
  Index unit;
  double gain;
};

template <class S> class Prospects {
 public:
  Prospects(Arena& arena, const SearchCall& call, const SearchFit<S>& fit)
      : call_(call),
        fit_(fit),
        own_(Table<S>::in(arena, call.most * fit.g, most_rank(call))),
        overlaps_(Table<S>::in(arena, call.most * fit.g, fit.width + fit.channels)),
        lengths_(arena.take<double>(call.most * fit.g)),
        leaning_(arena.take<double>(call.most)),
        after_removal_(arena.take<double>(call.most)),
        slopes_(arena.take<Lanes<S>>(fit.g * fit.channels)),
        outside_(arena.take<Lanes<S>>(fit.g * fit.g)) {}

  // Before the rest, after each move. Costs alone need no `columns`.
  void measure(Index size, bool columns) {
    const Index g = fit_.g, rank = fit_.rank;
    size_ = size;
    for (Index slot = 0; slot < size * g; slot++) {
      const Row<S> row = own_[slot];
      row.assign(fit_.solver(slot), rank);
      for (Index before = slot / g * g; before < slot; before++) {
        row.add(scaled(own_[before].inner(row, rank), -1), own_[before], rank);
      }
      lengths_[slot] = std::sqrt(row.energy(rank));
      row.assign(row, rank, lengths_[slot] > 0 ? 1 / lengths_[slot] : 0);
    }
    const Index first = columns ? 0 : fit_.width / kLine<float> * kLine<float>;
    multiply(overlaps_.from(first), own_, fit_.coordinates().from(first), size * g, rank,
             fit_.width + fit_.channels - first);
  }

  // The rise in the squared residual if the unit at `place` left.
  double cost(Index place) const {
    double sum = 0;
    for (Index slot = place * fit_.g; slot < (place + 1) * fit_.g; slot++) {
      for (Index l = 0; l < fit_.channels; l++) sum += squared(share(slot, l));
    }
    return sum;
  }

  bool is_removable(Index place) {
    if (!watches_signs()) return true;
    weigh_removal(place);
    return *std::min_element(after_removal_ + call_.included_count, after_removal_ + size_) >=
           slack_;
  }

  // The unit that gains most, and more than `bar`, after the one at `place` has left, if any does.
  Offer best(Index place, double bar, const bool* is_chosen) {
    Offer offer{kNobody, bar};
    bool is_weighed = false;
    const auto consider = [&](Index first, Gains gains) {
      for (Index lane = 0; lane < std::min<Index>(kDoubles, call_.units - first); lane++) {
        const double gain = gains.energy[lane] / gains.pivot[lane];
        if (!(gain > offer.gain) || is_chosen[first + lane]) continue;
        if (watches_signs()) {
          if (!std::exchange(is_weighed, true)) weigh_removal(place);
          if (!keeps_signs(place, first + lane, gains.slope[lane] / gains.pivot[lane])) continue;
        }
        offer = {first + lane, gain};
      }
    };
    const auto scan = [&](auto gains_at, auto nonnegative) {
      double best = bar;
      for (Index first = 0, end = call_.units; first < end; first += kDoubles) {
        Gains gains = gains_at(first);
        if (nonnegative) gains.energy = gains.slope > 0 ? gains.energy : 0;
        const Doubles excess = gains.energy - best * gains.pivot;
        if (!lanes_above<int64_t>(same_bits<Vector<int64_t>>(excess), 0)) continue;
        consider(first, gains);
        best = offer.gain;
      }
    };
    const bool leaves = place != kNobody, nonnegative = call_.nonnegative;
    if (fit_.g > 1) {
      scan([&](Index first) { return of_groups(place, first); }, nonnegative);
    } else if (leaves && fit_.channels == 1 && !nonnegative) {  // most scans, so without branches
      scan(of_columns(place, std::true_type(), std::integral_constant<Index, 1>()),
           std::false_type());
    } else {
      scan(of_columns(place, leaves, fit_.channels), nonnegative);
    }
    return offer;
  }

 private:
  struct Gains {
    Doubles energy, pivot;  // their quotient
    Doubles slope;          // summed over the unit's entries
  };

  bool watches_signs() const {
    return call_.nonnegative && fit_.g == 1;  // groups are only asked to enter with the right sign
  }
  S share(Index slot, Index channel) const { return overlaps_[slot][fit_.width + channel]; }

  static HB_INLINE Doubles at_least(Doubles values, double least) {
    return values > least ? values : least;
  }

  template <class Flag, class Count>
  auto of_columns(Index place, Flag leaves, Count channels) const {
    const Row<S> overlaps = overlaps_[leaves ? place : 0], shares = overlaps.from(fit_.width);
    return [=, outside = fit_.outside(0, 0), slopes = fit_.slopes(),
            inside = call_.rules.inside](Index first) __attribute__((always_inline)) {
      const Lanes<S> overlap = leaves ? overlaps.lanes(first) : Lanes<S>{};
      Gains gains{{}, at_least(real(outside.lanes(first)), 0) + inside + squared(overlap), {}};
      for (Index l = 0; l < channels; l++) {
        Lanes<S> slope = slopes[l].lanes(first);
        if (leaves) add_product(slope, conj(shares[l]), overlap);
        gains.energy += squared(slope);
        gains.slope += real(slope);
      }
      return gains;
    };
  }

  // slopes outside^-1 slopes^H, by elimination.
  Gains of_groups(Index place, Index first) {
    const Index g = fit_.g, channels = fit_.channels;
    const Index begin = std::max<Index>(place, 0) * g, end = (place + 1) * g;
    const auto overlap = [&](Index slot, Index a) {
      return overlaps_[slot].lanes(a * fit_.stride + first);
    };
    Gains gains{{}, Doubles{} + 1, {}};
    for (Index a = 0; a < g; a++) {
      for (Index l = 0; l < channels; l++) {
        Lanes<S> sum = fit_.slopes()[l].lanes(a * fit_.stride + first);
        for (Index slot = begin; slot < end; slot++) {
          add_product(sum, conj(share(slot, l)), overlap(slot, a));
        }
        gains.slope += real(slopes_[a * channels + l] = sum);
      }
      for (Index b = a; b < g; b++) {
        Lanes<S> sum = fit_.outside(a, b).lanes(first);
        if (a == b) sum = from_real<S>(at_least(real(sum), 0) + call_.rules.inside);
        for (Index slot = begin; slot < end; slot++) {
          add_product(sum, conj(overlap(slot, a)), overlap(slot, b));
        }
        outside_[a * g + b] = sum;
      }
    }
    for (Index a = 0; a < g; a++) {
      const Doubles inverse = 1 / at_least(real(outside_[a * g + a]), call_.rules.inside);
      const Lanes<S>*slopes = slopes_ + a * channels, *row = outside_ + a * g;
      for (Index l = 0; l < channels; l++) gains.energy += squared(slopes[l]) * inverse;
      for (Index b = a + 1; b < g; b++) {
        const Lanes<S> ratio = scaled(row[b], -inverse);
        for (Index l = 0; l < channels; l++)
          add_product(slopes_[b * channels + l], ratio, slopes[l]);
        for (Index c = b; c < g; c++) add_product(outside_[b * g + c], conj(ratio), row[c]);
      }
    }
    return gains;
  }

  // Each value, summed over the channels, once the column at `place` has left.
  void weigh_removal(Index place) {
    const auto summed = [&](Index slot) {
      double sum = 0;
      for (Index l = 0; l < fit_.channels; l++) sum += real(share(slot, l));
      return sum;
    };
    const double leaving = place == kNobody ? 0 : summed(place);
    slack_ = 0;
    for (Index slot = 0; slot < size_; slot++) {
      const double value = lengths_[slot] * summed(slot);
      slack_ = std::min(slack_, -call_.rules.sign_slack * std::abs(value));
      leaning_[slot] = place == kNobody ? 0 : real(own_[place].inner(fit_.solver(slot), fit_.rank));
      after_removal_[slot] = value - leaning_[slot] * leaving;
    }
  }

  bool keeps_signs(Index place, Index column, double entering) const {
    const double overlap = place == kNobody ? 0 : real(overlaps_[place][column]);
    for (Index slot = call_.included_count; slot < size_; slot++) {
      const double change =
          lengths_[slot] * real(overlaps_[slot][column]) - leaning_[slot] * overlap;
      if (!(after_removal_[slot] - change * entering >= slack_)) return false;
    }
    return true;
  }

  const SearchCall& call_;
  const SearchFit<S>& fit_;
  Table<S> own_;       // orthonormal coordinates of what only each unit adds to the span
  Table<S> overlaps_;  // their products with every column, and then with y
  double *lengths_, *leaning_, *after_removal_;
  Lanes<S>*slopes_, *outside_;
  Index size_ = 0;
  double slack_ = 0;
};

}  // namespace hb
