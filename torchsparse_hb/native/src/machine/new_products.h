// The inner products of columns with each other, made in tiles that the threads share.
#pragma once

#include "products.h"
#include "threads.h"

namespace hb {

// Calls keep(i, j, product) for all i <= j, from j = `known` on.
// A product does not depend on where its columns stand. They are padded to `length`.
template <class T, class Stored, class Keep>
void for_new_products(const Team& team, const Stored* const* columns, Index known, Index count,
                      Index length, Keep keep) {
  // One run of a tile's columns stays in the cache, and the sums of a few stay in registers.
  constexpr Index kTile = 48, kDepth = kRun * kLanes<T>;
  constexpr int kLeft = kParts == 1 ? 4 : kParts == 2 ? 3 : 2, kRight = 4;
  const Index down = (count + kTile - 1) / kTile, across = (count - known + kTile - 1) / kTile;
  const Index entries = (count * count - known * known) * length / kLine<T>;
  team.help(entries, down * across, [&](Index item) {
    const Index top = item % down * kTile, first = known + item / down * kTile;
    const Index width = std::min(kTile, count - first);
    T sums[kTile][kTile], runs[kTile][kTile];
    for (Index start = 0; start < length; start += kDepth) {
      const Index depth = std::min(kDepth, length - start);
      const auto run_of = [&](Index j) { return columns[std::min(j, count - 1)] + start; };
      for (Index j = 0; j < width; j += kRight) {
        const Index height = std::min({kTile, count - top, first + j + kRight - top});
        for (Index i = 0; i < height; i += kLeft) {
          const Stored *left[kLeft], *right[kRight];
          for (int a = 0; a < kLeft; a++) left[a] = run_of(top + i + a);
          for (int b = 0; b < kRight; b++) right[b] = run_of(first + j + b);
          T products[kLeft][kRight];
          inner_products(left, right, depth, products);
          for (int a = 0; a < kLeft; a++) {
            for (int b = 0; b < kRight; b++) {
              T &sum = sums[i + a][j + b], &run = runs[i + a][j + b];
              if (start == 0) sum = run = 0;
              bank(sum, run += products[a][b]);
            }
          }
        }
      }
    }
    for (Index j = 0; j < width; j++) {
      for (Index i = 0; i < kTile && top + i <= first + j; i++)
        keep(top + i, first + j, sums[i][j]);
    }
  });
}

}  // namespace hb
