// The moves of solvers/stepwise/search.py, for one problem at a time.
#pragma once

#include "../matrix/system.h"
#include "prospects.h"

namespace hb {

template <class S> class alignas(kLineBytes) Search {
 public:
  Search(Arena& arena, const SearchCall& call, const Team& team)
      : call_(call),
        rules_(call.rules),
        team_(team),
        fit_(arena, call),
        prospects_(arena, call, fit_),
        units_(arena, call.most),
        is_chosen_(arena.take<bool>(call.units)),
        values_(arena.take<S>(call.most * call.unit_width * call.channels)),
        scores_(arena.take<double>(call.most + 1)),
        exhausted_(arena.take<uint64_t>(call.most + 1)) {}

  void run(Index problem) {
    problem_ = problem;
    first_record_ = problem * (call_.most + 1);
    records_ = call_.rss + first_record_;
    goal_ = call_.goal[problem];
    fit_.start(problem);
    units_.resize(0);
    std::fill_n(is_chosen_, call_.units, false);
    std::fill_n(exhausted_, call_.most + 1, 0);
    for (Index size = 0; size <= call_.most; size++) scores_[size] = kInfinity<double>;
    score(0);
    is_fresh_ = true;
    exchanges_ = hash_ = 0;
    newest_ = kNobody;
    Index moves = 0;
    bool goes_on = true;
    for (; goes_on && moves < call_.iteration_limit && !team_.cancelled(); moves++)
      goes_on = step();
    call_.moves[problem] = moves;
    call_.done[problem] = !goes_on;
  }

 private:
  bool step() {
    const Index size = units_.size();
    if (size < call_.included_count) {
      add(call_.included[size]);
      fit_.settle();
      record();
      return true;
    }
    const bool is_inexact = fit_.rss > goal_;
    // The way back mostly passes supports whose exchanges have all been tried.
    const bool may_exchange =
        is_inexact && exhausted_[size] != hash_ &&
        exchanges_ < rules_.exchanges_per_unit * size + rules_.spare_exchanges;
    const bool may_add = is_inexact && is_fresh_ && size < limit();
    prospects_.measure(size, may_exchange || (may_add && call_.nonnegative));
    if (may_exchange && exchange()) {
      exchanges_++;
    } else if ((may_add && grow()) || (size > call_.included_count + 2 && shrink(is_inexact))) {
      is_fresh_ = false;
      exchanges_ = 0;
    } else {
      return false;
    }
    fit_.settle();
    is_fresh_ |= record();
    return true;
  }

  bool exchange() {
    Index leaving = kNobody, entering = kNobody;
    double net = 0;
    for (Index place = call_.included_count; place < units_.size(); place++) {
      if (place == newest_) continue;  // it has just beaten all others to its place
      const double price = prospects_.cost(place) * (1 + rules_.progress) + least_gain();
      const Offer offer = prospects_.best(place, price + net, is_chosen_);
      if (offer.unit != kNobody) leaving = place, entering = offer.unit, net = offer.gain - price;
    }
    if (leaving == kNobody) {
      exhausted_[units_.size()] = hash_;
      return false;
    }
    remove(leaving);
    add(entering);
    return true;
  }

  bool grow() {
    const Index unit = prospects_.best(kNobody, least_gain(), is_chosen_).unit;
    if (unit == kNobody) return false;
    const bool is_too_wide = call_.unit_sizes && units_.size() >= call_.wanted[problem_] &&
                             fit_.rank + call_.unit_sizes[unit] > call_.most_columns;
    if (!is_too_wide) add(unit);
    return !is_too_wide;
  }

  bool shrink(bool is_inexact) {
    Index cheapest = call_.included_count;
    double least = kInfinity<double>;
    for (Index place = call_.included_count; place < units_.size(); place++) {
      double cost = prospects_.cost(place);
      if (cost < least && !prospects_.is_removable(place)) cost += records_[0];
      if (cost < least) least = cost, cheapest = place;
    }
    // An exact fit that needs all of its units is the answer.
    if (!call_.is_patient && !is_inexact && fit_.rss + least > goal_) return false;
    remove(cheapest);
    return true;
  }

  void add(Index unit) {
    fit_.add(newest_ = units_.size(), unit);
    units_.push_back(unit);
    is_chosen_[unit] = true;
    hash_ += scrambled(unit);
  }

  void remove(Index place) {
    const Index last = units_.size() - 1;
    fit_.remove(place, last);
    is_chosen_[units_[place]] = false;
    hash_ -= scrambled(units_[place]);
    units_[place] = units_[last];
    units_.resize(last);
    newest_ = kNobody;
  }

  double least_gain() const { return rules_.progress * fit_.rss; }

  Index limit() const {
    const Index most = call_.limit[problem_], k = call_.wanted[problem_];
    if (call_.is_patient) return most;
    if (!call_.knows_k) {
      const Index best = std::min_element(scores_, scores_ + call_.most + 1) - scores_;
      return std::min(most, std::max<Index>(best + best / 2 + rules_.explored_past_best,
                                            rules_.least_explored));
    }
    if (fit_.rss < rules_.steep * records_[std::max<Index>(units_.size() - 2, 0)]) return most;
    return std::min(most, k + std::clamp<Index>(k - 2, rules_.fewest_past_k, rules_.most_past_k));
  }

  void score(Index size) {
    if (call_.knows_k) return;
    scores_[size] = call_.samples * std::log(records_[size]) + call_.penalty[size];
  }

  // False if this support is no better than the best of its size.
  bool record() {
    const Index size = units_.size(), each = fit_.g * fit_.channels, at = first_record_ + size;
    if (!(fit_.rss < records_[size] * (1 - rules_.progress) && records_[size] > goal_))
      return false;
    double least = 0, most = 0;
    for (Index place = 0; place < size; place++) {
      double sum = 0;
      for (Index i = place * each; i < (place + 1) * each; i++) {
        sum += real(values_[i] = fit_.value(i / fit_.channels, i % fit_.channels));
      }
      if (place >= call_.included_count) least = std::min(least, sum);
      most = std::max(most, sum);
    }
    if (call_.nonnegative && least < -rules_.zero * most) return false;
    records_[size] = fit_.rss;
    std::copy(units_.begin(), units_.end(), call_.chosen + at * call_.most);
    std::copy_n(values_, size * each, reinterpret_cast<S*>(call_.values) + at * call_.most * each);
    score(size);
    if (call_.knows_k) return true;
    call_.smooth[at] = is_smooth();
    call_.nearest[at] = 1;
    for (Index unit = 0; unit < call_.units; unit++) {
      if (!is_chosen_[unit]) call_.nearest[at] = std::min(call_.nearest[at], fit_.distance(unit));
    }
    return true;
  }

  bool is_smooth() const {
    S agreement = {};
    for (Index l = 0; l < fit_.channels; l++) {
      S sign = {};
      for (Index i = 0; i < call_.m; i++) {
        const S before = std::exchange(sign, sign_of(fit_.residuals()[l][i]));
        add_product(agreement, conj(before), sign);
      }
    }
    return real(agreement) / double(fit_.channels * call_.m) > rules_.least_agreement;
  }

  const SearchCall& call_;
  const SearchRules& rules_;
  const Team& team_;
  SearchFit<S> fit_;
  Prospects<S> prospects_;
  List<Index> units_;
  bool* is_chosen_;
  S* values_;
  double *scores_, *records_ = nullptr;
  uint64_t* exhausted_;  // by size: the hash of the last support that no exchange improved
  uint64_t hash_ = 0;
  Index problem_ = 0, first_record_ = 0, exchanges_ = 0, newest_ = kNobody;
  double goal_ = 0;
  bool is_fresh_ = true;
};

// False if there is no memory even for one thread.
template <class S> bool search_all(const SearchCall& call, const Team& team) {
  Index threads = std::clamp<Index>(call.count, 1, call.threads);
  const Scratch<Search<S>> searches(
      threads, call.scratch_bytes, [&] { return threads > 1 && (threads /= 2); }, call, team);
  if (!searches) return false;
  team.share(threads, call.count, [&](Index member, Index i) { searches[member].run(i); });
  return true;
}

}  // namespace hb
