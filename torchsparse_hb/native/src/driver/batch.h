// Sharing out a call's problems, in packs whose products with A are taken together.
#pragma once

#include <mutex>

#include "run.h"

namespace hb {

// Consecutive entries of `Call::problems` that have one matrix.
struct Pack {
  Index matrix, first, end;
  Index neighbours;  // all the call's problems with that matrix
};

// Packs grow smaller toward the end, so that the threads finish together, unless a small pack would
// take as long as a full one.
class PackQueue {
 public:
  PackQueue(const Call& call, const Sizes& most) : call_(call), most_(most) {}

  std::optional<Pack> next() {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (next_ == call_.count) return std::nullopt;
    if (next_ == end_) {
      first_ = next_;
      end_ = call_.owners ? first_ + 1 : call_.count;
      while (end_ < call_.count && owner(end_) == owner(first_)) end_++;
    }
    const Index first = next_;
    const Index share =
        most_.is_streamed ? most_.pack : (call_.count - first) / (2 * most_.threads);
    next_ = std::min(first + std::clamp<Index>(share, 1, most_.pack), end_);
    return Pack{owner(first), first, next_, end_ - first_};
  }

 private:
  Index owner(Index place) const {
    return call_.owners ? call_.owners[problem_at(call_, place)] - call_.first_matrix : 0;
  }

  const Call& call_;
  const Sizes& most_;
  std::mutex mutex_;
  Index first_ = 0, next_ = 0, end_ = 0;  // among the problems of the present matrix
};

// All that one thread works with. Each has its own cache lines, which it writes to all the time.
template <class T, class Method> class alignas(kLineBytes) PackSolver {
  using Problem = Run<T, Method>;

 public:
  PackSolver(Arena& arena, const Call& call, const Sizes& most, const Team& team)
      : call_(call),
        team_(team),
        A_(arena, call, most, team),
        tools_(arena, call, most, team),
        runs_(arena.make<Problem>(most.pack, call, most, A_)),
        together_(arena, most.pack),
        vectors_(arena, most.pack * call.channels),
        results_(arena, most.pack * call.channels),
        gradients_(arena.take<T>(most.pack * call.channels * A_.at.width)) {}

  Weigher<T>& weigher() { return A_.weigher; }

  void solve(const Pack& pack) {
    if (!A_.select(pack.matrix, problem_at(call_, pack.first))) {
      for (Index i = pack.first; i < pack.end; i++) call_.status[problem_at(call_, i)] = declined;
      return;
    }
    const Index count = pack.end - pack.first;
    for (Index i = 0; i < count; i++) {
      runs_[i].load(problem_at(call_, pack.first + i));
      ask_for_product(runs_[i].system.y, runs_[i].system.correlation);
    }
    take_products();
    for (Index i = 0; i < count; i++) {
      if (!runs_[i].begin(tools_)) continue;
      prefers_gram(call_.groups.width(runs_[i].k), pack) ? run_alone(runs_[i])
                                                         : together_.push_back(&runs_[i]);
    }
    run_together();
  }

 private:
  // Summing k rows of the Gram matrix is bound by memory; a product for a whole pack is not.
  bool prefers_gram(Index k, const Pack& pack) const {
    constexpr Index kFewNeighbours = 8, kCache = 16 << 20;
    const bool cached = A_.at.n * A_.at.n * Index(sizeof(T)) <= kCache;
    // What a row of the Gram matrix costs, in rows of a product.
    const Index cost = pack.neighbours < kFewNeighbours ? 1 : cached ? 2 : 4;
    return A_.gram && cost * k <= A_.at.m;
  }

  void run_alone(Problem& run) {
    do {
      run.system.gradient(run.x, gradients_);
    } while (!team_.cancelled() && run.advance(tools_, gradients_));
  }

  void run_together() {
    const Index width = call_.channels * A_.at.width;
    while (together_.size()) {
      for (Index i = 0; i < together_.size(); i++) {
        Problem& run = *together_[i];
        if (run.x.size() == 0) {
          std::copy_n(run.system.correlation, width, gradients_ + i * width);
        } else {
          ask_for_product(run.system.residual_of(run.x), gradients_ + i * width);
        }
      }
      take_products();
      Index going_on = 0;
      for (Index i = 0; i < together_.size() && !team_.cancelled(); i++) {
        if (together_[i]->advance(tools_, gradients_ + i * width)) {
          together_[going_on++] = together_[i];
        }
      }
      together_.resize(going_on);
    }
  }

  void ask_for_product(const T* vector, T* result) {
    for (Index l = 0; l < call_.channels; l++) {
      vectors_.push_back(vector + l * A_.at.height);
      results_.push_back(result + l * A_.at.width);
    }
  }

  void take_products() {
    A_.correlate(vectors_.begin(), results_.begin(), vectors_.size());
    vectors_.resize(0);
    results_.resize(0);
  }

  const Call& call_;
  const Team& team_;
  Matrix<T> A_;
  Tools<T> tools_;
  Problem* runs_;
  List<Problem*> together_;
  List<const T*> vectors_;
  List<T*> results_;
  T* gradients_;
};

// False if there is no memory even for one problem on one thread.
template <class T, class Method> bool solve_all(const Call& call, Team& team) {
  Sizes most(call);
  if (most.is_streamed) team.crew = std::max<Index>(call.threads / most.threads, 1);
  const Scratch<PackSolver<T, Method>> solvers(
      most.threads, call.scratch_bytes, [&] { return most.shrink(); }, call, most, team);
  if (!solvers) return false;
  if (call.level != Level::raw && !call.is_prepared) {
    const auto weigher_of = [&](Index member) -> Weigher<T>& { return solvers[member].weigher(); };
    Preparation<T>(call, team).run(most.threads, weigher_of);
  }
  PackQueue queue(call, most);
  team.run(0, std::min<Index>(most.threads, call.count), [&](Index member) {
    for (std::optional<Pack> pack; !team.cancelled() && (pack = queue.next());) {
      solvers[member].solve(*pack);
    }
  });
  return true;
}

}  // namespace hb
