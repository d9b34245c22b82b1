// One problem y = A x as a step sees it, and an estimate of its x.
#pragma once

#include <vector>

#include "matrix.h"

namespace hb {

template <class T> struct Sparse {
  std::vector<int> columns;
  std::vector<T> values;

  Index size() const { return columns.size(); }

  void add_to(T* dense, T factor) const {
    for (Index i = 0; i < size(); i++) dense[columns[i]] += factor * values[i];
  }

  // A hash of the support that ignores its order.
  uint64_t fingerprint() const {
    uint64_t sum = 0;
    for (uint64_t key : columns) {
      key = (key + 1) * 0x9E3779B97F4A7C15;
      key = (key ^ key >> 31) * 0xBF58476D1CE4E5B9;
      sum += key ^ key >> 29;
    }
    return sum;
  }
};

template <class T> struct Iterate : Sparse<T> {
  Buffer<T> residual;
  bool has_residual = false;
  T energy = -1;  // ||y - A x||^2, or negative while it is not known

  void changed() {
    has_residual = false;
    energy = -1;
  }
};

template <class T> struct System {
  Matrix<T>& A;
  const T *y = nullptr, *correlation = nullptr;  // both padded; the second is A^T y
  T energy = 0;                                  // of y
  std::vector<double> ridge_solution{};          // `complement.h` fills it in on first use

  // An energy found by subtraction from that of y can be trusted only above this.
  T cancellation() const { return (sizeof(T) == 4 ? T(1e-2) : T(1e-5)) * energy; }

  const T* residual_of(Iterate<T>& x) const {
    if (!x.has_residual) {
      const T* const* columns = A.columns(x.columns);
      T* residual = x.residual.reserve(A.at.height);
      add_rows<T>(residual, y, A.at.height, columns, x.values.data(), x.size(), -1);
      x.energy = dot(residual, residual, A.at.height);
      x.has_residual = true;
    }
    return x.residual.data();
  }

  T residual_norm(Iterate<T>& x) const {
    if (!(x.energy > cancellation())) residual_of(x);
    return std::sqrt(x.energy);
  }

  // A^T (y - A x) from rows of the Gram matrix.
  void gradient(const Sparse<T>& x, T* result) const {
    const RowSet<T> row(A.gram, A.at.gram_stride, x.columns.data());
    add_rows<T>(result, correlation, A.at.width, row, x.values.data(), x.size(), -1);
  }
};

}  // namespace hb
