// A cache of the inner products among the columns of the last support. It is used when there is no
// Gram matrix, because the next support shares most of its columns with the last.
#pragma once

#include "../machine/arena.h"
#include "../machine/products.h"

namespace hb {

template <class T> class GramCache {
 public:
  GramCache(Arena& arena, const Team& team, Index capacity, Index n)
      : stride(padded<T>(capacity) | kLine<T>),
        table(arena.take<T>(capacity * stride)),
        slots(arena, capacity),
        team_(team),
        n_(capacity ? n : 0),
        slot_of_column_(arena.take<int>(n_)),
        column_in_slot_(arena.take<int>(capacity)),
        ordered_slots_(arena.take<int>(capacity)),
        ordered_columns_(arena.take<const T*>(capacity)) {}

  void clear() {
    std::fill_n(slot_of_column_, n_, kNone);
    std::fill_n(column_in_slot_, slots.capacity(), kNone);
  }

  // Makes table[slots[i]][slots[j]] the inner product of columns[i] and columns[j], whose indices
  // in A are support[i] and support[j]. Returns false if the support is too large.
  bool update(const List<int>& support, const T* const* columns, Index length) {
    const Index count = support.size();
    if (count > slots.capacity()) return false;
    slots.resize(count);
    for (Index i = 0; i < count; i++) slots[i] = slot_of_column_[support[i]];
    const Index cached = count - std::count(slots.begin(), slots.end(), kNone);
    if (cached == count) return true;
    evict_all_but(support);

    // Each new column gets a free slot, and is listed after the cached ones.
    Index next_cached = 0, next_new = cached;
    int free_slot = 0;
    for (Index i = 0; i < count; i++) {
      const bool is_new = slots[i] == kNone;
      if (is_new) {
        while (column_in_slot_[free_slot] != kNone) free_slot++;
        slots[i] = free_slot;
        occupy(free_slot, support[i]);
      }
      const Index position = is_new ? next_new++ : next_cached++;
      ordered_slots_[position] = slots[i];
      ordered_columns_[position] = columns[i];
    }
    gram_entries<T>(team_, ordered_columns_, cached, count, length, [&](Index i, Index j, T entry) {
      const Index a = ordered_slots_[i], b = ordered_slots_[j];
      table[a * stride + b] = table[b * stride + a] = entry;
    });
    return true;
  }

  const Index stride;  // It is an odd number of lines, which spreads the rows over the cache sets.
  T* const table;
  List<int> slots;

 private:
  static constexpr int kNone = -1;

  void occupy(int slot, int column) {
    column_in_slot_[slot] = column;
    slot_of_column_[column] = slot;
  }

  // A column outside the support cannot stay, since it would lack its products with the new ones.
  void evict_all_but(const List<int>& support) {
    for (Index slot = 0; slot < slots.capacity(); slot++) {
      if (column_in_slot_[slot] != kNone) slot_of_column_[column_in_slot_[slot]] = kNone;
      column_in_slot_[slot] = kNone;
    }
    for (Index i = 0; i < support.size(); i++) {
      if (slots[i] != kNone) occupy(slots[i], support[i]);
    }
  }

  const Team& team_;
  const Index n_;
  int *slot_of_column_, *column_in_slot_, *ordered_slots_;
  const T** ordered_columns_;
};

}  // namespace hb
