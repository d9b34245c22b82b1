// The rows of a stored matrix that a problem has, each with its scale. None is copied.
#pragma once

#include "../driver/call.h"
#include "../machine/arena.h"
#include "../machine/products.h"

namespace hb {

template <class T> class Rows {
 public:
  Rows(Arena& arena, const Call& call)
      : first(arena.take<const T*>(call.m)), scales(arena.take<T>(call.m)), call_(call) {}

  void select(Index number, Index problem = 0) {
    const OwnRows& own = call_.rows;
    const Index m = call_.m, n = call_.n;
    matrix = static_cast<const T*>(call_.matrices) + number * stored() * n;
    for (count = 0; count < m; count++) {
      const Index at = problem * m + count;
      scales[count] = own.places ? static_cast<const T*>(own.scales)[at] : 1;
      if (scales[count] == 0) break;
      first[count] = matrix + (own.places ? own.places[at] : count) * n;
    }
  }

  // sums += the `length` entries from `left` on of some rows, each row times its factor.
  void add(T* sums, Index left, Index length, Index top, Index height, const T* factors) const {
    const T* rows[kRun];
    T scaled[kRun];
    for (Index i = 0; i < height; i++) {
      rows[i] = first[top + i] + left;
      scaled[i] = factors[top + i] * scales[top + i];
    }
    add_rows<T, T>(sums, sums, length, RowSet<T>(rows), scaled, height, 1);
  }

  bool is_whole() const { return !call_.rows.places; }
  Index stored() const { return is_whole() ? call_.m : call_.rows.stored; }

  const T* matrix = nullptr;
  const T** first;  // entry of each
  T* scales;
  Index count = 0;

 private:
  const Call& call_;
};

}  // namespace hb
