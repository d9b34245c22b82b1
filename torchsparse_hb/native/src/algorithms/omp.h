// Orthogonal matching pursuit, as in solvers/algorithms/omp.py and linalg/growing.py.
#pragma once

#include "method.h"

namespace hb {

template <class T> class MatchingPursuit {
 public:
  // Past m columns the factor is singular, and fits are made anew. So are those with structure.
  MatchingPursuit(Arena& arena, const Call& call, const Sizes& most)
      : first_picks_(arena, most.slots),
        most_rows_(call.nonnegative || call.groups.count || call.channels > 1
                       ? 0
                       : std::min<Index>(most.k, call.m)),
        rows_(arena.take<T>(most_rows_ * padded<T>(most_rows_))),
        transposed_(arena.take<T>(most_rows_ * padded<T>(most_rows_))),
        products_(arena.take<T>(most_rows_)),
        half_(arena.take<T>(most_rows_)),
        result_(arena.take<T>(most_rows_)) {}

  // The nonzeros of a start are taken first, largest first.
  void start(Tools<T>& tools, const Start<T>&, System<T>& system, Iterate<T>& x) {
    tools.model.rank(x, first_picks_);
    taken_ = 0;
    x.resize(0);
    x.changed();
    x.energy = system.energy;
    pivot_ = 1;
    is_short_ = false;
  }

  bool step(Tools<T>& tools, System<T>& system, Index k, T* gradient, Iterate<T>& x) {
    stride_ = padded<T>(std::min(k, most_rows_));
    const int unit = taken_ < std::min(first_picks_.size(), k) ? first_picks_[taken_]
                                                               : tools.model.best_unit(gradient, x);
    if (tools.model.is_nonnegative()) return step_nonnegative(tools, system, k, unit, gradient, x);
    taken_++;
    tools.model.append(unit, x.columns);
    x.values.push_back(0);
    const double weak = system.thresholds.least_growing_pivot;
    if (x.size() > most_rows_) pivot_ = 0;
    if (pivot_ > weak) extend(system, gradient[unit], x);
    if (!(pivot_ > weak)) {
      // Fits take columns in increasing order.
      std::sort(x.columns.begin(), x.columns.end());
      return tools.project(system, x);
    }
    if (pivot_ <= system.thresholds.sound_pivot || system.is_nearly_exact(x)) refine(system, x);
    return true;
  }

  static constexpr std::optional<uint64_t> signature{};

  friend bool is_short(const MatchingPursuit& method) { return method.is_short_; }

 private:
  // After k steps, the units that the fit leaves at zero make way for others.
  bool step_nonnegative(Tools<T>& tools, System<T>& system, Index k, int unit, const T* gradient,
                        Iterate<T>& x) {
    if (taken_++ >= k) {
      is_short_ = tools.model.is_useful(unit, gradient);
      if (!is_short_) return true;
      tools.model.drop_idle(x);
    }
    tools.model.append(unit, x.columns);
    x.values.push_back(0);
    std::sort(x.columns.begin(), x.columns.end());
    if (!tools.project(system, x)) return false;
    is_short_ = taken_ >= k && tools.model.count(x) < k;
    return true;
  }

  // Adds a row to W, where W^T W is the inverse of the Gram block, and updates the fit.
  void extend(System<T>& system, T slope, Iterate<T>& x) {
    Matrix<T>& A = system.A;
    const Index last = x.size() - 1;
    T* products = products_;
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
    T* row = zeroed(rows_ + last * stride_, stride_);
    zeroed(transposed_ + last * stride_, stride_);
    for (Index j = 0; j <= last; j++)
      transposed_[j * stride_ + last] = row[j] = shrink * direction[j];
    for (Index j = 0; j <= last; j++) x.values[j] -= step * direction[j];
    x.energy -= step * slope;
    x.has_residual = false;
  }

  void refine(System<T>& system, Iterate<T>& x) {
    const T* residual = system.residual_of(x);
    T* slopes = products_;
    correlate_columns(system.A.columns(x.columns), x.size(), residual, system.A.at.height, slopes);
    const T* change = times_inverse(slopes, x.size());
    for (Index j = 0; j < x.size(); j++) x.values[j] += change[j];
    x.has_residual = false;
  }

  T* times_inverse(const T* b, Index size) {
    T *half = zeroed(half_, size), *result = zeroed(result_, size);
    const RowSet<T> column(transposed_, stride_), row(rows_, stride_);
    add_rows<T>(half, half, padded<T>(size), column, b, size, 1);
    add_rows<T>(result, result, padded<T>(size), row, half, size, 1);
    return result;
  }

  List<int> first_picks_;
  const Index most_rows_;
  T *rows_, *transposed_, *products_, *half_, *result_;
  Index stride_ = 0, taken_ = 0;
  T pivot_ = 1;
  bool is_short_ = false;
};

}  // namespace hb
