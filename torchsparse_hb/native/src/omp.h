// Orthogonal matching pursuit, as in solvers/algorithms/omp.py and linalg/growing.py.
#pragma once

#include <numeric>

#include "method.h"

namespace hb {

template <class T> class MatchingPursuit {
 public:
  // The nonzeros of a start are taken first, largest first.
  void start(const Start<T>&, System<T>& system, Iterate<T>& x) {
    first_picks_.resize(x.size());
    std::iota(first_picks_.begin(), first_picks_.end(), 0);
    std::sort(first_picks_.begin(), first_picks_.end(),
              [&](int a, int b) { return std::abs(x.values[a]) > std::abs(x.values[b]); });
    for (int& pick : first_picks_) pick = x.columns[pick];
    x.columns.clear();
    x.values.clear();
    x.changed();
    x.energy = system.energy;
    pivot_ = 1;
  }

  std::optional<uint64_t> step(Tools<T>& tools, System<T>& system, Index k, T* gradient,
                               Iterate<T>& x) {
    if (x.size() == 0) {
      stride_ = padded<T>(k);
      rows_.zeroed(k * stride_);
      transposed_.zeroed(k * stride_);
    }
    const int column = next_column(tools, system.A.at.n, gradient, x);
    x.columns.push_back(column);
    x.values.push_back(0);
    // Past this pivot, updates lose more than a refinement wins back.
    const T weak = sizeof(T) == 4 ? T(7.7e-4) : T(9.0e-8);
    if (pivot_ > weak) extend(system, gradient[column], x);
    if (!(pivot_ > weak)) {
      tools.least_squares.fit(system, x);
    } else if (pivot_ <= kSoundPivot<T>) {
      refine(system, x);
    }
    return std::nullopt;
  }

 private:
  int next_column(Tools<T>& tools, Index n, T* gradient, const Iterate<T>& x) const {
    if (x.columns.size() < first_picks_.size()) return first_picks_[x.size()];
    for (int j : x.columns) gradient[j] = 0;
    int column = tools.selector.largest(gradient, n);
    if (column >= 0) return column;
    while (std::count(x.columns.begin(), x.columns.end(), ++column)) {
    }
    return column;
  }

  // Adds a row to W, where W^T W is the inverse of the Gram block, and updates the fit.
  void extend(System<T>& system, T slope, Iterate<T>& x) {
    Matrix<T>& A = system.A;
    const Index last = x.size() - 1;
    T* products = products_.reserve(stride_);
    if (A.gram) {
      const T* row = A.gram + x.columns[last] * A.at.gram_stride;
      for (Index j = 0; j <= last; j++) products[j] = row[x.columns[j]];
    } else {
      const T* const* columns = A.columns(x.columns);
      correlate_columns(columns, last + 1, columns[last], A.at.height, products);
    }
    T* direction = times_inverse(products, last);
    const T remainder = products[last] - dot(direction, products, last);
    const T relative = remainder / products[last];
    pivot_ = relative > 0 ? std::min(pivot_, relative) : 0;
    direction[last] = -1;
    const T shrink = -1 / std::sqrt(remainder), step = slope / remainder;
    for (Index j = 0; j <= last; j++) rows_.data()[last * stride_ + j] = shrink * direction[j];
    for (Index j = 0; j <= last; j++)
      transposed_.data()[j * stride_ + last] = shrink * direction[j];
    for (Index j = 0; j <= last; j++) x.values[j] -= step * direction[j];
    x.energy -= step * slope;
    x.has_residual = false;
  }

  void refine(System<T>& system, Iterate<T>& x) {
    const T* residual = system.residual_of(x);
    T* slopes = products_.data();
    correlate_columns(system.A.columns(x.columns), x.size(), residual, system.A.at.height, slopes);
    const T* change = times_inverse(slopes, x.size());
    for (Index j = 0; j < x.size(); j++) x.values[j] += change[j];
    x.has_residual = false;
  }

  T* times_inverse(const T* b, Index size) {
    T *half = vectors_.zeroed(2 * stride_), *result = half + stride_;
    const RowSet<T> column(transposed_.data(), stride_), row(rows_.data(), stride_);
    add_rows<T>(half, half, padded<T>(size), column, b, size, 1);
    add_rows<T>(result, result, padded<T>(size), row, half, size, 1);
    return result;
  }

  std::vector<int> first_picks_;
  Buffer<T> rows_, transposed_, products_, vectors_;
  Index stride_ = 0;
  T pivot_ = 1;
};

}  // namespace hb
