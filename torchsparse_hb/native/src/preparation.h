// What is derived from a matrix: the weights of its columns, packed copies, and the Gram matrix.
#pragma once

#include <utility>
#include <vector>

#include "call.h"
#include "products.h"
#include "threads.h"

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

// As `without_repeats` in linalg/matrices.py: copies of a column agree under the four probes.
template <class T> void drop_repeats(const T* keys, Index n, T* weights) {
  const auto key = [&](int probe, int j) { return std::abs(keys[probe * n + j]) * weights[j]; };
  std::vector<std::pair<T, int>> order(n);
  for (int j = 0; j < n; j++) order[j] = {key(0, j), j};
  std::sort(order.begin(), order.end());
  const auto same = [&](Index a, Index b) {
    for (int probe = 0; probe < 4; probe++) {
      const T gap = key(probe, order[a].second) - key(probe, order[b].second);
      if (std::abs(gap) > 32 * kEps<T>) return false;
    }
    return true;
  };
  for (Index first = 0, end; first < n; first = end) {
    int earliest = order[first].second;
    for (end = first + 1; end < n && same(end - 1, end); end++) {
      earliest = std::min(earliest, order[end].second);
    }
    for (Index i = first; i < end; i++) {
      if (order[i].second != earliest) weights[order[i].second] = 0;
    }
  }
}

// Fills in the padded weights. False for NaN, or for entries whose squares are out of range.
template <class T> bool weigh_columns(const T* raw, const T* probes, Index m, Index n, T* weights) {
  constexpr Index kRows = 8;  // which are still in the cache for the probes
  Buffer<T> sums;
  T *squares = sums.zeroed(5 * n), *keys = squares + n;
  for (Index first = 0; first < m; first += kRows) {
    const Index count = std::min(kRows, m - first);
    const RowSet<T> row(raw + first * n, n);
    for (Index i = 0; i < count; i++) {
      const T* __restrict entries = row(i);
      for (Index j = 0; j < n; j++) squares[j] += entries[j] * entries[j];
    }
    for (Index probe = 0; probes && probe < 4; probe++) {
      T* key = keys + probe * n;
      add_rows<T>(key, key, n, row, probes + probe * m + first, count, 1);
    }
  }
  std::fill(weights + n, weights + padded<T>(n), T(0));
  for (Index j = 0; j < n; j++) {
    const bool tiny = squares[j] <= std::sqrt(std::numeric_limits<T>::min());
    if (!(squares[j] < kInfinity<T>) || (probes && tiny && keys[j] != 0)) return false;
    weights[j] = !probes ? 1 : tiny ? 0 : 1 / std::sqrt(squares[j]);
  }
  if (probes) drop_repeats(keys, n, weights);
  return true;
}

template <class T> class Preparation {
  static constexpr Index L = kLine<T>, kBand = 96;  // columns to an item of work

 public:
  explicit Preparation(const Call& call) : call_(call), at_(call) {}

  void run(Team& team) const {
    team.share(call_.matrix_count, [&] {
      return [&](Index matrix) {
        T* storage = at_.storage(call_, matrix);
        storage[0] = weigh_columns(at_.raw(call_, matrix), static_cast<const T*>(call_.probes),
                                   at_.m, at_.n, storage + at_.weights);
      };
    });
    for_each_band(team, [&](Index matrix, Index first, Index end) { pack(matrix, first, end); });
    if (call_.level != Level::gram) return;
    for_each_band(team, [&](Index matrix, Index first, Index end) {
      multiply(team, at_.storage(call_, matrix), first, end);
    });
  }

 private:
  template <class Work> void for_each_band(Team& team, Work work) const {
    const Index bands = (at_.width + kBand - 1) / kBand;
    team.share(call_.matrix_count * bands, [&] {
      return [&](Index item) {
        const Index matrix = item / bands, first = item % bands * kBand;
        if (at_.storage(call_, matrix)[0] != 0)
          work(matrix, first, std::min(first + kBand, at_.width));
      };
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
  void multiply(const Team& team, T* storage, Index first, Index end) const {
    T *gram = storage + at_.gram, *rows[kBand];
    const T* atoms[kBand];
    for (Index i = first; i < end; i++) {
      atoms[i - first] = storage + at_.atoms + i * at_.height;
      rows[i - first] = gram + i * at_.gram_stride;
    }
    for (Index j = first; j < at_.width; j += L, team.check()) {
      times_strip<T>(atoms, rows, end - first, storage + at_.strips + j * at_.m, at_.m, j);
      for (Index l = j; j >= end && l < j + L; l++) {
        for (Index i = first; i < end; i++) gram[l * at_.gram_stride + i] = rows[i - first][l];
      }
    }
  }

  const Call& call_;
  const Layout<T> at_;
};

}  // namespace hb
