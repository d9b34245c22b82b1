// One thread's view of a matrix with weighted columns, however much of it was prepared.
#pragma once

#include "../driver/sizes.h"
#include "known_products.h"
#include "preparation.h"

namespace hb {

template <class T> class Matrix {
 public:
  Matrix(Arena& arena, const Call& call, const Sizes& most, const Team& team)
      : at(call),
        weigher(arena, call, team),
        known(arena, team, most.known, call.n),
        call_(call),
        team_(team),
        room_(most.copies),
        own_weights_(arena.take<T>(at.n)),
        runs_(arena.take<T>(at.n)),
        pool_(arena.take<T>(room_ * at.height)),
        copied_(arena.take<T*>(at.n)),
        missing_(arena, most.columns),
        pointers_(arena.take<const T*>(most.columns)) {}

  // False if the kernel cannot use this matrix.
  bool select(Index matrix, Index problem) {
    if (matrix == selected_ && !call_.rows.places) return usable_;
    selected_ = matrix;
    known.forget();
    tableau = call_.tableaux ? call_.tableaux[matrix] : nullptr;
    if (call_.level == Level::raw) {
      weights = own_weights_;
      forget_copies();
      weigher.rows.select(matrix, problem);
      return usable_ = weigher.weigh(own_weights_);
    }
    storage_ = at.storage(call_, matrix);
    weights = storage_ + at.weights;
    gram = call_.level == Level::gram ? storage_ + at.gram : nullptr;
    return usable_ = storage_[0] != 0;
  }

  // results[i] = A^T vectors[i], padded.
  void correlate(const T* const* vectors, T* const* results, Index count) const {
    team_.split(count * at.m * at.n, at.n, [&](Index left, Index right) {
      for (Index j = left; storage_ && j < right; j += kLine<T>) {
        times_strip<T>(vectors, results, count, storage_ + at.strips + j * at.m, at.m, j);
      }
      for (Index i = 0; !storage_ && i < count; i++)
        correlate_raw(vectors[i], results[i], left, right);
    });
  }

  // The chosen columns, padded, until the next call.
  const T* const* columns(const List<int>& chosen) {
    if (!storage_) copy_out(chosen);
    for (Index i = 0; i < chosen.size(); i++) {
      pointers_[i] = storage_ ? atom(chosen[i]) : copied_[chosen[i]];
    }
    return pointers_;
  }

  // Those that count; the rest are padding.
  Index rows() const { return storage_ ? at.m : weigher.rows.count; }

  const T* atom(Index j) const { return storage_ + at.atoms + j * at.height; }

  const Layout<T> at;
  Weigher<T> weigher;
  KnownProducts<T> known;
  const T *weights = nullptr, *gram = nullptr;
  const double* tableau = nullptr;

 private:
  void correlate_raw(const T* vector, T* result, Index left, Index right) const {
    const Index length = right - left;
    T *sum = zeroed(result + left, length), *run = zeroed(runs_ + left, length);
    for (Index first = 0; first < rows(); first += kRun) {
      weigher.rows.add(run, left, length, first, std::min(kRun, rows() - first), vector);
      bank_each(sum, run, length);
    }
    for (Index j = left; j < right; j++) result[j] *= weights[j];
  }

  // Supports change little from one iteration to the next, so copies are kept while there is room.
  void copy_out(const List<int>& chosen) {
    const auto is_missing = [&](int j) { return !copied_[j]; };
    if (used_ + std::count_if(chosen.begin(), chosen.end(), is_missing) > room_) forget_copies();
    missing_.resize(0);
    for (int j : chosen) {
      if (copied_[j]) continue;
      copied_[j] = pool_ + used_++ * at.height;
      std::fill(copied_[j] + rows(), copied_[j] + at.height, T(0));
      missing_.push_back(j);
    }
    // Each entry is a line of its own, unless a neighbour is wanted too.
    const Rows<T>& own = weigher.rows;
    team_.split(rows() * std::min(missing_.size() * kLine<T>, at.n), rows(),
                [&](Index top, Index bottom) {
                  for (Index first = top; first < bottom; first += kLine<T>) {
                    const Index end = std::min(first + kLine<T>, bottom);
                    for (int j : missing_) {
                      T *copy = copied_[j], weight = weights[j];
                      for (Index i = first; i < end; i++)
                        copy[i] = own.first[i][j] * own.scales[i] * weight;
                    }
                  }
                });
  }

  void forget_copies() {
    std::fill_n(copied_, at.n, nullptr);
    used_ = 0;
  }

  const Call& call_;
  const Team& team_;
  Index selected_ = -1, used_ = 0, room_;
  bool usable_ = false;
  const T* storage_ = nullptr;
  T *own_weights_, *runs_, *pool_, **copied_;
  List<int> missing_;
  const T** pointers_;
};

}  // namespace hb
