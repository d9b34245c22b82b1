// Scratch memory, which is all allocated before any thread starts, so that no thread can run out.
//
// The constructor of each object takes from an arena all the memory that the object could ever
// need. Constructing the objects first on an arena that only counts gives the size to allocate.
#pragma once

#include <cassert>
#include <cstdlib>
#include <memory>
#include <new>

#include "simd.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

namespace hb {

class Arena {
 public:
  // An arena without memory only counts bytes, and returns null pointers.
  explicit Arena(void* memory = nullptr) : memory_(static_cast<char*>(memory)) {}

  Index used() const { return used_; }

  // Returns uninitialised room for `count` items, rounded up to whole cache lines.
  template <class T> T* take(Index count) {
    const Index start = used_;
    used_ += padded<char>(count * Index(sizeof(T)));
#if defined(__SANITIZE_ADDRESS__)
    if (memory_) ASAN_POISON_MEMORY_REGION(memory_ + used_, 4 * kLineBytes);
    used_ += 4 * kLineBytes;
#endif
    return memory_ ? reinterpret_cast<T*>(memory_ + start) : nullptr;
  }

  // Constructs `count` objects as T(arena, arguments...). They own nothing, so their destructors
  // are never called.
  template <class T, class... Arguments> T* make(Index count, Arguments&... arguments) {
    T* objects = take<T>(count);
    for (Index i = 0; i < count; i++) {
      if (objects) {
        new (objects + i) T(*this, arguments...);
      } else {
        T counted(*this, arguments...);
      }
    }
    return objects;
  }

 private:
  char* memory_;
  Index used_ = 0;
};

// One object for each thread, all in one allocation. It converts to false if the allocation failed.
template <class T> class PerThread {
 public:
  // While the objects exceed the budget or cannot be allocated, this calls `shrink()`. That must
  // lower `count` or the sizes in `arguments`, or return false, after which the budget is ignored.
  template <class Shrink, class... Arguments>
  PerThread(const Index& count, Index budget, Shrink shrink, Arguments&... arguments) {
    size_t bytes = 0;
    bool can_shrink = true;
    while (true) {
      Arena counter;
      counter.make<T>(1, arguments...);
      bytes = count * counter.used();
      if (bytes <= size_t(budget) || !can_shrink) memory_ = std::malloc(bytes + kLineBytes);
      if (memory_) break;
      if (!can_shrink) return;
      can_shrink = shrink();
    }
    void* start = memory_;
    size_t room = bytes + kLineBytes;
    Arena arena(std::align(kLineBytes, bytes, start, room));
    objects_ = arena.make<T>(count, arguments...);
  }
  PerThread(const PerThread&) = delete;
  ~PerThread() { std::free(memory_); }

  explicit operator bool() const { return memory_; }
  T& operator[](Index i) const { return objects_[i]; }

 private:
  void* memory_ = nullptr;
  T* objects_ = nullptr;
};

// Sets `count` numbers and their padding to zero, and returns the same pointer.
template <class T> T* zeroed(T* numbers, Index count) {
  std::fill_n(numbers, padded<T>(count), T(0));
  return numbers;
}

// A list like std::vector, with a fixed capacity in an arena.
template <class T> class List {
 public:
  List(Arena& arena, Index capacity) : items_(arena.take<T>(capacity)), capacity_(capacity) {}
  List(List&&) = default;
  List& operator=(List&&) = default;

  // Returns a list that shares some of these items.
  List view(Index first, Index size) const { return List(items_ + first, size); }

  Index size() const { return size_; }
  Index capacity() const { return capacity_; }
  T* begin() const { return items_; }
  T* end() const { return items_ + size_; }
  T& operator[](Index i) const { return items_[i]; }

  void resize(Index size) {
    assert(size <= capacity_);
    size_ = size;
  }
  void push_back(T item) {
    resize(size_ + 1);
    items_[size_ - 1] = item;
  }
  void assign(const List& other) {
    resize(other.size());
    std::copy(other.begin(), other.end(), items_);
  }

 private:
  List(T* items, Index size) : items_(items), size_(size), capacity_(size) {}

  T* items_;
  Index size_ = 0, capacity_;
};

}  // namespace hb
