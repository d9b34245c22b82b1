// Subspace pursuit and CoSaMP, as in solvers/algorithms/merging.py. Both merge new columns into the
// support, fit on the union, and prune that fit to k units.
#pragma once

#include "algorithm.h"

namespace hb {

template <class T> class MergingPursuit {
 public:
  MergingPursuit(Arena& arena, const Call& call, const Sizes& sizes)
      : merged_(arena, sizes, call), candidates_(arena, sizes.max_entries) {}

  void start(Workspace<T>&, const Start<T>&, System<T>&, Iterate<T>&) {
    gradient_hint_ = value_hint_ = 0;
  }

  std::optional<uint64_t> signature;

 protected:
  // Sets `merged_` to the least-squares fit on the union of supp(x) and L_count(gradient).
  bool fit_merged(Workspace<T>& workspace, System<T>& system, Index count, const T* gradient,
                  const Iterate<T>& x) {
    workspace.model.largest(gradient, count, candidates_, gradient_hint_);
    const int* end = std::set_union(candidates_.begin(), candidates_.end(), x.columns.begin(),
                                    x.columns.end(), merged_.columns.begin());
    merged_.resize(end - merged_.columns.begin());
    return workspace.project(system, merged_);
  }

  // Sets x to H_k(merged_).
  void prune(Workspace<T>& workspace, Index k, Iterate<T>& x) {
    workspace.model.prune(merged_, k, x, value_hint_);
    x.invalidate_residual();
  }

  Iterate<T> merged_;

 private:
  List<int> candidates_;
  BitsOf<T> gradient_hint_ = 0, value_hint_ = 0;
};

template <class T> struct SubspacePursuit : MergingPursuit<T> {
  using MergingPursuit<T>::MergingPursuit;

  bool step(Workspace<T>& workspace, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    if (!this->fit_merged(workspace, system, k, gradient, x)) return false;
    if (x.size() == 0 && !workspace.model.is_nonnegative()) {
      // The merged support has only k units, so pruning and refitting would change nothing.
      std::swap(x, this->merged_);
    } else {
      this->prune(workspace, k, x);
      if (!workspace.project(system, x)) return false;
    }
    this->signature = x.support_hash();
    return true;
  }
};

template <class T> struct CoSaMP : MergingPursuit<T> {
  using MergingPursuit<T>::MergingPursuit;

  bool step(Workspace<T>& workspace, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    const Index count = std::min(2 * k, workspace.model.units());
    if (!this->fit_merged(workspace, system, count, gradient, x)) return false;
    this->prune(workspace, k, x);
    // The values of x are not refitted, so it is the merged support that determines them.
    this->signature = this->merged_.support_hash();
    return true;
  }

  friend const Sparse<T>& unpruned_fit(const CoSaMP& algorithm, const Sparse<T>&) {
    return algorithm.merged_;
  }
};

}  // namespace hb
