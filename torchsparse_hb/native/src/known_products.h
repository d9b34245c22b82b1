// The inner products of chosen columns with each other, where there is no Gram matrix to read.
#pragma once

#include "arena.h"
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

// Keeps the products of the last support, since the next shares most of its columns.
template <class T> class KnownProducts {
 public:
  KnownProducts(Arena& arena, const Team& team, Index room, Index n)
      : stride(padded<T>(room) | kLine<T>),  // an odd number of lines spreads over the cache
        table(arena.take<T>(room * stride)),
        slots(arena, room),
        team_(team),
        n_(room ? n : 0),
        slot_of_(arena.take<int>(n_)),
        order_(arena.take<int>(room)),
        held_(arena, room),
        columns_(arena.take<const T*>(room)) {}

  void forget() {
    std::fill_n(slot_of_, n_, kNone);
    held_.resize(held_.capacity());
    std::fill(held_.begin(), held_.end(), kNone);
  }

  // Afterwards table[slots[i]][slots[j]] is the product of chosen[i] and chosen[j], which lie at
  // `columns`. False if there is no room.
  bool learn(const List<int>& chosen, const T* const* columns, Index length) {
    const Index count = chosen.size();
    if (count > slots.capacity()) return false;
    slots.resize(count);
    for (Index i = 0; i < count; i++) slots[i] = slot_of_[chosen[i]];
    const Index known = count - std::count(slots.begin(), slots.end(), kNone);
    if (known == count) return true;
    hold_only(chosen);
    for (Index i = 0, old = 0, fresh = known, free = 0; i < count; i++) {
      const Index place = slots[i] == kNone ? fresh++ : old++;
      if (slots[i] == kNone) {
        while (held_[free] != kNone) free++;
        slots[i] = slot_of_[held_[free] = chosen[i]] = int(free);
      }
      order_[place] = slots[i];
      columns_[place] = columns[i];
    }
    for_new_products<T>(team_, columns_, known, count, length, [&](Index i, Index j, T product) {
      table[order_[i] * stride + order_[j]] = table[order_[j] * stride + order_[i]] = product;
    });
    return true;
  }

  const Index stride;
  T* const table;
  List<int> slots;

 private:
  static constexpr int kNone = -1;

  // The others would lack their products with the newcomers.
  void hold_only(const List<int>& chosen) {
    for (int& j : held_) {
      if (j != kNone) slot_of_[j] = kNone;
      j = kNone;
    }
    for (Index i = 0; i < chosen.size(); i++) {
      if (slots[i] != kNone) slot_of_[held_[slots[i]] = chosen[i]] = slots[i];
    }
  }

  const Team& team_;
  const Index n_;
  int *slot_of_, *order_;  // by column; and the slots of a support, those of known columns first
  List<int> held_;         // the column in each slot
  const T** columns_;
};

}  // namespace hb
