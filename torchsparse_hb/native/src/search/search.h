// The stepwise search of solvers/stepwise, for one problem at a time.
//
// It exchanges units while that lowers the rss. It then adds a unit if it has improved on the best
// support of this size, and otherwise removes one. So it climbs to its size limit or to an exact
// fit, and comes back down, turning up again wherever it does better than before.
#pragma once

#include "../machine/threads.h"
#include "../matrix/system.h"
#include "gains.h"

namespace hb {

template <class S> class alignas(kLineBytes) Search {
 public:
  Search(Arena& arena, const SearchCall& call, const Team& team)
      : call_(call),
        rules_(call.rules),
        team_(team),
        fit_(arena, call),
        gains_(arena, call, fit_),
        support_(arena, call.most),
        is_chosen_(arena.take<bool>(call.units)),
        values_(arena.take<S>(call.most * call.unit_width * call.channels)),
        scores_(arena.take<double>(call.most + 1)),
        local_optima_(arena.take<uint64_t>(call.most + 1)) {}

  void run(Index problem) {
    start(problem);
    Index moves = 0;
    bool is_done = false;
    while (!is_done && moves < call_.iteration_limit && !team_.cancelled()) {
      is_done = !step();
      moves++;
    }
    call_.moves[problem] = moves;
    call_.done[problem] = is_done;
  }

 private:
  void start(Index problem) {
    problem_ = problem;
    first_record_ = problem * (call_.most + 1);
    best_rss_ = call_.rss + first_record_;
    exact_rss_ = call_.goal[problem];
    fit_.start(problem);
    support_.resize(0);
    support_hash_ = 0;
    std::fill_n(is_chosen_, call_.units, false);
    std::fill_n(local_optima_, call_.most + 1, 0);
    std::fill_n(scores_, call_.most + 1, kInfinity<double>);
    update_score(0);
    has_improved_ = true;
    exchanges_ = 0;
    newest_position_ = kNone;
  }

  // Makes one move. Returns false if none is left to make.
  bool step() {
    const Index size = support_.size();
    if (size < call_.included_count) {
      add(call_.included[size]);
      fit_.finish_move();
      record_if_best();
      return true;
    }
    const bool is_inexact = fit_.rss > exact_rss_;
    // The way back down mostly passes supports whose exchanges have all been tried.
    const bool is_local_optimum = local_optima_[size] == support_hash_;
    const Index max_exchanges = rules_.exchanges_per_unit * size + rules_.spare_exchanges;
    const bool may_exchange = is_inexact && !is_local_optimum && exchanges_ < max_exchanges;
    const bool may_add = is_inexact && has_improved_ && size < size_limit();
    const bool may_remove = size > call_.included_count + 2;

    gains_.update(size, /*with_columns=*/may_exchange || (may_add && call_.nonnegative));
    if (may_exchange && try_exchange()) {
      exchanges_++;
    } else if ((may_add && try_add()) || (may_remove && try_remove(is_inexact))) {
      has_improved_ = false;
      exchanges_ = 0;
    } else {
      return false;
    }
    fit_.finish_move();
    if (record_if_best()) has_improved_ = true;
    return true;
  }

  // Makes the exchange of one unit for another that lowers the rss most, if any lowers it.
  bool try_exchange() {
    Index leaving = kNone, entering = kNone;
    double best_net_gain = 0;
    for (Index position = call_.included_count; position < support_.size(); position++) {
      if (position == newest_position_) continue;  // It has just won against all other units.
      const double cost = gains_.removal_cost(position) * (1 + rules_.progress) + min_gain();
      const Candidate candidate = gains_.best_addition(position, cost + best_net_gain, is_chosen_);
      if (candidate.unit == kNone) continue;
      leaving = position;
      entering = candidate.unit;
      best_net_gain = candidate.gain - cost;
    }
    if (leaving == kNone) {
      local_optima_[support_.size()] = support_hash_;
      return false;
    }
    remove(leaving);
    add(entering);
    return true;
  }

  // Adds the unit that lowers the rss most.
  bool try_add() {
    const Index unit = gains_.best_addition(kNone, min_gain(), is_chosen_).unit;
    if (unit == kNone) return false;
    const bool is_too_wide = call_.unit_sizes && support_.size() >= call_.wanted[problem_] &&
                             fit_.rank + call_.unit_sizes[unit] > call_.max_columns;
    if (is_too_wide) return false;
    add(unit);
    return true;
  }

  // Removes the unit that raises the rss least.
  bool try_remove(bool is_inexact) {
    Index cheapest = call_.included_count;
    double min_cost = kInfinity<double>;
    for (Index position = call_.included_count; position < support_.size(); position++) {
      double cost = gains_.removal_cost(position);
      // A penalty of ||y||^2 makes a removal that leaves negative values the last resort.
      if (cost < min_cost && !gains_.removal_keeps_signs(position)) cost += best_rss_[0];
      if (cost < min_cost) {
        min_cost = cost;
        cheapest = position;
      }
    }
    // An exact fit that needs all of its units is the answer.
    if (!call_.visits_every_size && !is_inexact && fit_.rss + min_cost > exact_rss_) return false;
    remove(cheapest);
    return true;
  }

  void add(Index unit) {
    newest_position_ = support_.size();
    fit_.add(newest_position_, unit);
    support_.push_back(unit);
    is_chosen_[unit] = true;
    support_hash_ += hash_integer(unit);
  }

  void remove(Index position) {
    const Index last = support_.size() - 1;
    fit_.remove(position, last);
    is_chosen_[support_[position]] = false;
    support_hash_ -= hash_integer(support_[position]);
    support_[position] = support_[last];
    support_.resize(last);
    newest_position_ = kNone;
  }

  double min_gain() const { return rules_.progress * fit_.rss; }

  // The search goes past the size that it wants, since the way down finds what the way up missed.
  Index size_limit() const {
    const Index max_size = call_.limit[problem_], k = call_.wanted[problem_];
    if (call_.visits_every_size) return max_size;
    if (!call_.knows_k) {
      const Index best_size = std::min_element(scores_, scores_ + call_.most + 1) - scores_;
      const Index past_best = best_size + best_size / 2 + rules_.explored_past_best;
      return std::min(max_size, std::max<Index>(past_best, rules_.min_explored));
    }
    // Far past k, more units help only while the rss is heading for an exact fit.
    const double earlier_rss = best_rss_[std::max<Index>(support_.size() - 2, 0)];
    if (fit_.rss < rules_.steep * earlier_rss) return max_size;
    const Index past_k = std::clamp<Index>(k - 2, rules_.min_past_k, rules_.max_past_k);
    return std::min(max_size, k + past_k);
  }

  void update_score(Index size) {
    if (call_.knows_k) return;
    scores_[size] = call_.samples * std::log(best_rss_[size]) + call_.penalty[size];
  }

  // Writes this support to the outputs and returns true, if it is the best of its size so far.
  bool record_if_best() {
    const Index size = support_.size();
    const bool is_better = fit_.rss < best_rss_[size] * (1 - rules_.progress);
    if (!(is_better && best_rss_[size] > exact_rss_)) return false;
    const Index per_unit = fit_.unit_width * fit_.channels;
    for (Index i = 0; i < size * per_unit; i++) {
      values_[i] = fit_.value(i / fit_.channels, i % fit_.channels);
    }
    if (call_.nonnegative && has_negative_unit()) return false;

    const Index record = first_record_ + size;
    best_rss_[size] = fit_.rss;
    std::copy(support_.begin(), support_.end(), call_.chosen + record * call_.most);
    S* recorded_values = reinterpret_cast<S*>(call_.values) + record * call_.most * per_unit;
    std::copy_n(values_, size * per_unit, recorded_values);
    if (!call_.knows_k) {  // These serve only to choose the size.
      update_score(size);
      call_.smooth[record] = is_residual_smooth();
      call_.nearest[record] = nearest_squared_distance();
    }
    return true;
  }

  // A unit has the sign of the sum of its `values_`. The included units may have either sign.
  bool has_negative_unit() const {
    const Index per_unit = fit_.unit_width * fit_.channels;
    double smallest = 0, largest = 0;
    for (Index position = 0; position < support_.size(); position++) {
      double sum = 0;
      for (Index i = 0; i < per_unit; i++) sum += real(values_[position * per_unit + i]);
      if (position >= call_.included_count) smallest = std::min(smallest, sum);
      largest = std::max(largest, sum);
    }
    return smallest < -rules_.zero * largest;
  }

  double nearest_squared_distance() const {
    double nearest = 1;
    for (Index unit = 0; unit < call_.units; unit++) {
      if (!is_chosen_[unit]) nearest = std::min(nearest, fit_.squared_distance(unit));
    }
    return nearest;
  }

  // A residual is smooth if neighbouring entries mostly have the same sign, unlike white noise.
  bool is_residual_smooth() const {
    S agreement = {};
    for (Index l = 0; l < fit_.channels; l++) {
      S sign = {};
      for (Index i = 0; i < call_.m; i++) {
        const S previous_sign = std::exchange(sign, sign_of(fit_.residuals()[l][i]));
        add_product(agreement, conj(previous_sign), sign);
      }
    }
    return real(agreement) / double(fit_.channels * call_.m) > rules_.min_sign_agreement;
  }

  const SearchCall& call_;
  const SearchRules& rules_;
  const Team& team_;
  SearchFit<S> fit_;
  MoveGains<S> gains_;
  List<Index> support_;  // the chosen units
  bool* is_chosen_;
  S* values_;
  double *scores_, *best_rss_ = nullptr;  // for each size
  uint64_t* local_optima_;  // for each size, the hash of the last support that no exchange improved
  uint64_t support_hash_ = 0;
  Index problem_ = 0, first_record_ = 0, newest_position_ = kNone;
  double exact_rss_ = 0;
  Index exchanges_ = 0;       // since the size last changed
  bool has_improved_ = true;  // whether it has recorded a support since then
};

// Runs the call's searches. Returns false if there is no memory even for one thread.
template <class S> bool search_all(const SearchCall& call, const Team& team) {
  Index threads = std::clamp<Index>(call.count, 1, call.threads);
  const auto halve_threads = [&] {
    if (threads <= 1) return false;
    threads /= 2;
    return true;
  };
  const PerThread<Search<S>> searches(threads, call.scratch_bytes, halve_threads, call, team);
  if (!searches) return false;
  team.parallel_for(threads, call.count, [&](Index thread, Index i) { searches[thread].run(i); });
  return true;
}

}  // namespace hb
