// What is derived from a matrix: the weights of its columns, packed copies, and the Gram matrix.
#pragma once

#include "../machine/threads.h"
#include "weights.h"

namespace hb {

// Where the derived forms of one matrix lie in its share of `Call::storage`.
template <class T> struct Layout {
  Index m, n, height, width, gram_stride;
  Index weights, atoms, strips, gram, size;

  explicit Layout(const Call& call)
      : m(call.m), n(call.n), height(padded<T>(m)), width(padded<T>(n)) {
    // Rows a power of two apart would crowd into the same few sets of the cache.
    gram_stride = width + (width * sizeof(T) % 1024 == 0) * kLine<T>;
    weights = kLine<T>;  // after a line whose first number says if the kernel can use the matrix
    atoms = weights + width;
    strips = atoms + width * height;
    gram = strips + width * m;
    size = gram + (call.level == Level::gram) * width * gram_stride;
  }

  T* storage(const Call& call, Index matrix) const {
    return static_cast<T*>(call.storage) + matrix * size;
  }
  const T* raw(const Call& call, Index matrix) const {
    return static_cast<const T*>(call.matrices) + matrix * m * n;
  }
};

template <class T> class Preparation {
  static constexpr Index L = kLine<T>, kBand = 96;  // columns to an item of work

 public:
  Preparation(const Call& call, const Team& team) : call_(call), team_(team), at_(call) {}

  // `weigher_of(member)` gives its own to each of the first `weighers` members of the team.
  template <class WeigherOf> void run(Index weighers, WeigherOf weigher_of) const {
    team_.share(weighers, call_.matrix_count, [&](Index member, Index matrix) {
      T* storage = at_.storage(call_, matrix);
      weigher_of(member).rows.select(matrix);
      storage[0] = weigher_of(member).weigh(storage + at_.weights);
    });
    for_each_band([&](Index matrix, Index first, Index end) { pack(matrix, first, end); });
    if (call_.level != Level::gram) return;
    for_each_band([&](Index matrix, Index first, Index end) {
      multiply(at_.storage(call_, matrix), first, end);
    });
  }

 private:
  template <class Work> void for_each_band(Work work) const {
    const Index bands = (at_.width + kBand - 1) / kBand;
    team_.share(call_.threads, call_.matrix_count * bands, [&](Index, Index item) {
      const Index matrix = item / bands, first = item % bands * kBand;
      const bool is_usable = at_.storage(call_, matrix)[0] != 0;
      if (is_usable) work(matrix, first, std::min(first + kBand, at_.width));
    });
  }

  void pack(Index matrix, Index first, Index end) const {
    T* storage = at_.storage(call_, matrix);
    const T *raw = at_.raw(call_, matrix), *weights = storage + at_.weights;
    for (Index i = 0; i < at_.m; i++) {
      for (Index j = first; j < end; j += L) {
        T* __restrict line = storage + at_.strips + j * at_.m + i * L;
        const Index count = std::min(L, at_.n - j);
        for (Index l = 0; l < count; l++) line[l] = raw[i * at_.n + j + l] * weights[j + l];
        std::fill(line + count, line + L, T(0));
      }
    }
    for (Index j = first; j < end; j++) {
      const T* strip = storage + at_.strips + j / L * L * at_.m + j % L;
      T* atom = storage + at_.atoms + j * at_.height;
      for (Index i = 0; i < at_.m; i++) atom[i] = strip[i * L];
      std::fill(atom + at_.m, atom + at_.height, T(0));
    }
  }

  // A band of the Gram matrix from its diagonal on, and its mirror image.
  void multiply(T* storage, Index first, Index end) const {
    T *gram = storage + at_.gram, *rows[kBand];
    const T* atoms[kBand];
    for (Index i = first; i < end; i++) {
      atoms[i - first] = storage + at_.atoms + i * at_.height;
      rows[i - first] = gram + i * at_.gram_stride;
    }
    for (Index j = first; j < at_.width && !team_.cancelled(); j += L) {
      times_strip<T>(atoms, rows, end - first, storage + at_.strips + j * at_.m, at_.m, j);
      for (Index l = j; j >= end && l < j + L; l++) {
        for (Index i = first; i < end; i++) gram[l * at_.gram_stride + i] = rows[i - first][l];
      }
    }
  }

  const Call& call_;
  const Team& team_;
  const Layout<T> at_;
};

}  // namespace hb
