// Scratch memory, all of which is taken before any thread starts.
//
// Each object takes what it could ever need from an arena as it is constructed. So a call's memory
// is known beforehand, by constructing it on an arena that only counts, and no thread can run out.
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
  // With no memory it only counts, and what it hands out must not be touched.
  explicit Arena(void* memory = nullptr) : memory_(static_cast<char*>(memory)) {}

  Index used() const { return used_; }

  // Whole cache lines, not initialised.
  template <class T> T* take(Index count) {
    const Index start = used_;
    used_ += padded<char>(count * Index(sizeof(T)));
#if defined(__SANITIZE_ADDRESS__)
    if (memory_) ASAN_POISON_MEMORY_REGION(memory_ + used_, 4 * kLineBytes);
    used_ += 4 * kLineBytes;
#endif
    return memory_ ? reinterpret_cast<T*>(memory_ + start) : nullptr;
  }

  // Objects made from this arena and `arguments`. They own nothing, so none is ever destroyed.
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

// An object for each thread, in one block of memory. While that is over the budget or cannot be
// had, `shrink()` lowers the `count` or what the objects are made from, or says that it cannot.
template <class T> class Scratch {
 public:
  template <class Shrink, class... Arguments>
  Scratch(const Index& count, Index budget, Shrink shrink, Arguments&... arguments) {
    size_t bytes = 0;
    for (bool can_shrink = true; !memory_;) {
      Arena counter;
      counter.make<T>(1, arguments...);
      bytes = count * counter.used();
      if (bytes <= size_t(budget) || !can_shrink) memory_ = std::malloc(bytes + kLineBytes);
      if (!memory_ && !can_shrink) return;
      if (!memory_) can_shrink = shrink();
    }
    void* start = memory_;
    size_t room = bytes + kLineBytes;
    objects_ = Arena(std::align(kLineBytes, bytes, start, room)).make<T>(count, arguments...);
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { std::free(memory_); }

  explicit operator bool() const { return memory_; }
  T& operator[](Index i) const { return objects_[i]; }

 private:
  void* memory_ = nullptr;
  T* objects_ = nullptr;
};

// Fills whole cache lines.
template <class T> T* zeroed(T* numbers, Index count) {
  std::fill_n(numbers, padded<T>(count), T(0));
  return numbers;
}

// Like a vector whose capacity is fixed.
template <class T> class List {
 public:
  List(Arena& arena, Index capacity) : items_(arena.take<T>(capacity)), capacity_(capacity) {}
  List(List&&) = default;
  List& operator=(List&&) = default;

  // A view.
  List part(Index first, Index size) const { return List(items_ + first, size); }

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
