// Without a Gram matrix, the products of one support are kept: the next shares most of its columns.
#pragma once

#include "../machine/arena.h"
#include "../machine/new_products.h"

namespace hb {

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
        held_(arena.take<int>(room)),
        columns_(arena.take<const T*>(room)) {}

  void forget() {
    std::fill_n(slot_of_, n_, kNone);
    std::fill_n(held_, slots.capacity(), kNone);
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
    for (Index slot = 0; slot < slots.capacity(); slot++) {
      if (held_[slot] != kNone) slot_of_[held_[slot]] = kNone;
      held_[slot] = kNone;
    }
    for (Index i = 0; i < chosen.size(); i++) {
      if (slots[i] != kNone) slot_of_[held_[slots[i]] = chosen[i]] = slots[i];
    }
  }

  const Team& team_;
  const Index n_;
  int *slot_of_, *order_;  // by column; and the slots of a support, those of known columns first
  int* held_;              // the column in each slot
  const T** columns_;
};

}  // namespace hb
