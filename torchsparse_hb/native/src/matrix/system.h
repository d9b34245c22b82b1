// One problem y = A x as a step sees it, and an estimate of its x.
#pragma once

#include "matrix.h"

namespace hb {

inline uint64_t scrambled(uint64_t key) {
  key = (key + 1) * 0x9E3779B97F4A7C15;
  key = (key ^ key >> 31) * 0xBF58476D1CE4E5B9;
  return key ^ key >> 29;
}

// In a joint problem, `columns` counts on through the channels, each padded. Every iterate has the
// same columns in all of them, one channel after another.
template <class T> struct Sparse {
  List<int> columns;
  List<T> values;

  Sparse(Arena& arena, Index slots) : columns(arena, slots), values(arena, slots) {}
  // A view of one of the channels.
  Sparse(const Sparse& whole, Index channel, Index channels)
      : columns(whole.columns.part(0, whole.size() / channels)),
        values(whole.values.part(channel * size(), size())) {}

  Index size() const { return columns.size(); }

  void resize(Index size) {
    columns.resize(size);
    values.resize(size);
  }

  void assign(const Sparse& other) {
    columns.assign(other.columns);
    values.assign(other.values);
  }

  void add_to(T* dense, T factor) const {
    for (Index i = 0; i < size(); i++) dense[columns[i]] += factor * values[i];
  }

  // A hash of the support that ignores its order.
  uint64_t fingerprint() const {
    uint64_t sum = 0;
    for (int column : columns) sum += scrambled(column);
    return sum;
  }
};

template <class T> struct Iterate : Sparse<T> {
  T* residual;
  bool has_residual = false;
  T energy = -1;  // ||y - A x||^2, or negative while it is not known

  Iterate(Arena& arena, const Sizes& most, const Call& call)
      : Sparse<T>(arena, most.slots), residual(arena.take<T>(call.channels * padded<T>(call.m))) {}
  Iterate(const Iterate& whole, Index channel, Index channels, Index height)
      : Sparse<T>(whole, channel, channels), residual(whole.residual + channel * height) {}

  void changed() {
    has_residual = false;
    energy = -1;
  }
};

template <class T> struct System {
  Matrix<T>& A;
  const Thresholds& thresholds;
  Index channels;
  T *y, *correlation;   // both padded; the second is A^T y
  double* coordinates;  // `fits/basis.h` fills them in on first use
  bool has_coordinates = false;
  T energy = 0;  // of y

  System(Arena& arena, const Call& call, Matrix<T>& matrix)
      : A(matrix),
        thresholds(call.thresholds),
        channels(call.channels),
        y(arena.take<T>(channels * A.at.height)),
        correlation(arena.take<T>(channels * A.at.width)),
        coordinates(arena.take<double>(call.tableaux ? call.n : 0)) {}

  // One channel as a plain problem.
  System channel(Index l) const {
    System own = *this;
    own.channels = 1;
    own.y += l * A.at.height;
    own.correlation += l * A.at.width;
    own.energy = dot(own.y, own.y, A.at.height);
    return own;
  }

  // An energy found by subtraction from that of y can be trusted only above this share.
  static constexpr T kCancellation = sizeof(T) == sizeof(float) ? 1e-2 : 1e-5;
  T cancellation() const { return kCancellation * energy; }

  const T* residual_of(Iterate<T>& x) const {
    if (!x.has_residual) {
      const Index height = A.at.height, size = x.size() / channels;
      const RowSet<T> column(A.columns(x.columns.part(0, size)));
      for (Index l = 0; l < channels; l++) {
        const T* values = x.values.begin() + l * size;
        add_rows<T>(x.residual + l * height, y + l * height, height, column, values, size, -1);
      }
      x.energy = dot(x.residual, x.residual, channels * height);
      x.has_residual = true;
    }
    return x.residual;
  }

  T residual_norm(Iterate<T>& x) const {
    if (!(x.energy > cancellation())) residual_of(x);
    return std::sqrt(x.energy);
  }

  // Whether the residual is so small, though not yet rounding, that the fit's own error may be it.
  bool is_nearly_exact(Iterate<T>& x) const {
    const T left = residual_norm(x) / std::sqrt(energy);
    return left > thresholds.exact_fit && left < std::sqrt(kEps<T>);
  }

  // A^T (y - A x) from rows of the Gram matrix.
  void gradient(const Sparse<T>& x, T* result) const {
    const RowSet<T> row(A.gram, A.at.gram_stride, x.columns.begin());
    const Index width = A.at.width, size = x.size() / channels;
    for (Index l = 0; l < channels; l++) {
      const T* values = x.values.begin() + l * size;
      add_rows<T>(result + l * width, correlation + l * width, width, row, values, size, -1);
    }
  }
};

}  // namespace hb
