// Sharing out a call's problems, in packs whose products with A are taken together.
#pragma once

#include <deque>

#include "run.h"

namespace hb {

// Consecutive entries of `Call::problems` that have one matrix.
struct Pack {
  Index matrix, first, end;
  Index neighbours;  // all the call's problems with that matrix
};

inline Index problem_at(const Call& call, Index place) {
  return call.problems ? call.problems[place] : place;
}

inline std::vector<Pack> packs_of(const Call& call, Index threads) {
  const auto owner = [&](Index place) {
    return call.owners ? call.owners[problem_at(call, place)] - call.first_matrix : 0;
  };
  // A pack is small enough for the cache, and for the threads to end together.
  const Index wanted = call.level == Level::raw ? 1 : call.n * call.m > (1 << 20) ? 48 : 24;
  std::vector<Pack> packs;
  for (Index first = 0, end; first < call.count; first = end) {
    end = call.owners ? first + 1 : call.count;
    while (end < call.count && owner(end) == owner(first)) end++;
    for (Index next = first; next < end; next = packs.back().end) {
      const Index size = std::clamp<Index>((call.count - next) / (2 * threads), 1, wanted);
      packs.push_back({owner(first), next, std::min(next + size, end), end - first});
    }
  }
  return packs;
}

template <class T, class Method> class PackSolver {
  using Problem = Run<T, Method>;

 public:
  PackSolver(const Call& call, const Team& team)
      : call_(call), team_(team), A_(call), tools_(team) {}

  void solve(const Pack& pack) {
    if (!A_.select(pack.matrix)) {
      for (Index i = pack.first; i < pack.end; i++) call_.status[problem_at(call_, i)] = declined;
      return;
    }
    const Index count = pack.end - pack.first;
    while (Index(runs_.size()) < count) runs_.emplace_back(call_, A_);
    vectors_.clear();
    results_.clear();
    for (Index i = 0; i < count; i++) {
      runs_[i].load(problem_at(call_, pack.first + i));
      vectors_.push_back(runs_[i].system.y);
      results_.push_back(runs_[i].correlation.data());
    }
    A_.correlate(vectors_.data(), results_.data(), count);
    for (Index i = 0; i < count; i++) {
      if (!runs_[i].begin()) continue;
      prefers_gram(runs_[i].k, pack) ? run_alone(runs_[i]) : together_.push_back(&runs_[i]);
    }
    run_together();
  }

 private:
  // Summing k rows of the Gram matrix is bound by memory; a product for a whole pack is not.
  bool prefers_gram(Index k, const Pack& pack) const {
    const bool cached = A_.at.n * A_.at.n * sizeof(T) <= 16 << 20;
    return A_.gram && (pack.neighbours < 8 ? 1 : cached ? 2 : 4) * k <= A_.at.m;
  }

  void run_alone(Problem& run) {
    T* gradient = gradients_.reserve(A_.at.width);
    do {
      team_.check();
      run.system.gradient(run.x, gradient);
    } while (run.advance(tools_, gradient));
  }

  void run_together() {
    const Index width = A_.at.width;
    T* gradients = gradients_.reserve(together_.size() * width);
    while (!together_.empty()) {
      vectors_.clear();
      results_.clear();
      for (size_t i = 0; i < together_.size(); i++) {
        Problem& run = *together_[i];
        if (run.x.size() == 0) {
          std::copy_n(run.system.correlation, width, gradients + i * width);
        } else {
          vectors_.push_back(run.system.residual_of(run.x));
          results_.push_back(gradients + i * width);
        }
      }
      A_.correlate(vectors_.data(), results_.data(), vectors_.size());
      size_t going_on = 0;
      for (size_t i = 0; i < together_.size(); i++, team_.check()) {
        if (together_[i]->advance(tools_, gradients + i * width))
          together_[going_on++] = together_[i];
      }
      together_.resize(going_on);
    }
  }

  const Call& call_;
  const Team& team_;
  Matrix<T> A_;
  Tools<T> tools_;
  std::deque<Problem> runs_;
  std::vector<Problem*> together_;
  std::vector<const T*> vectors_;
  std::vector<T*> results_;
  Buffer<T> gradients_;
};

template <class T, class Method> void solve_all(const Call& call, Team& team) {
  const std::vector<Pack> packs = packs_of(call, team.size());
  team.share(packs.size(), [&] {
    return [&, solver = std::make_unique<PackSolver<T, Method>>(call, team)](Index pack) {
      solver->solve(packs[pack]);
    };
  });
}

}  // namespace hb
