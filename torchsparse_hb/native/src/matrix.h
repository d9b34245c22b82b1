// One thread's view of a matrix with weighted columns, however much of it was prepared.
#pragma once

#include <vector>

#include "preparation.h"

namespace hb {

template <class T> class Matrix {
 public:
  explicit Matrix(const Call& call) : at(call), call_(call) {}

  // False if the kernel cannot use this matrix.
  bool select(Index matrix) {
    if (matrix == selected_) return usable_;
    selected_ = matrix;
    raw_ = at.raw(call_, matrix);
    inverse = call_.inverses ? call_.inverses[matrix] : nullptr;
    if (call_.level == Level::raw) {
      weights = own_weights_.reserve(at.width);
      copied_.clear();
      return usable_ = weigh_columns(raw_, static_cast<const T*>(call_.probes), at.m, at.n,
                                     own_weights_.data());
    }
    storage_ = at.storage(call_, matrix);
    weights = storage_ + at.weights;
    gram = call_.level == Level::gram ? storage_ + at.gram : nullptr;
    return usable_ = storage_[0] != 0;
  }

  // results[i] = A^T vectors[i], padded.
  void correlate(const T* const* vectors, T* const* results, Index count) const {
    for (Index j = 0; storage_ && j < at.width; j += kLine<T>) {
      times_strip<T>(vectors, results, count, storage_ + at.strips + j * at.m, at.m, j);
    }
    for (Index i = 0; !storage_ && i < count; i++) {
      T* result = results[i];
      std::fill_n(result, at.width, T(0));
      add_rows<T>(result, result, at.n, {raw_, at.n}, vectors[i], at.m, 1);
      for (Index j = 0; j < at.n; j++) result[j] *= weights[j];
    }
  }

  // The chosen columns, padded, until the next call.
  const T* const* columns(const std::vector<int>& chosen) {
    pointers_.resize(chosen.size());
    if (!storage_) copy_out(chosen);
    for (size_t i = 0; i < chosen.size(); i++) {
      pointers_[i] = storage_ ? storage_ + at.atoms + chosen[i] * at.height : copied_[chosen[i]];
    }
    return pointers_.data();
  }

  const T* atom(Index j) const { return storage_ + at.atoms + j * at.height; }

  const Layout<T> at;
  const T *weights = nullptr, *gram = nullptr;
  const double* inverse = nullptr;

 private:
  // Supports change little from one iteration to the next, so copies are kept while there is room.
  void copy_out(const std::vector<int>& chosen) {
    if (copied_.empty() || used_ + Index(chosen.size()) > room_) {
      room_ = std::max<Index>(room_, std::max<Index>(4 * chosen.size(), 64));
      pool_.reserve(room_ * at.height);
      copied_.assign(at.n, nullptr);
      used_ = 0;
    }
    missing_.clear();
    for (int j : chosen) {
      if (copied_[j]) continue;
      copied_[j] = pool_.data() + used_++ * at.height;
      std::fill(copied_[j] + at.m, copied_[j] + at.height, T(0));
      missing_.push_back(j);
    }
    for (Index first = 0; first < at.m; first += kLine<T>) {
      const Index end = std::min(first + kLine<T>, at.m);
      for (int j : missing_) {
        T *copy = copied_[j], weight = weights[j];
        for (Index i = first; i < end; i++) copy[i] = raw_[i * at.n + j] * weight;
      }
    }
  }

  const Call& call_;
  Index selected_ = -1, used_ = 0, room_ = 0;
  bool usable_ = false;
  const T *raw_ = nullptr, *storage_ = nullptr;
  Buffer<T> own_weights_, pool_;
  std::vector<T*> copied_;
  std::vector<int> missing_;
  std::vector<const T*> pointers_;
};

}  // namespace hb
