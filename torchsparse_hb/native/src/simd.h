// Vectors as wide as the instruction set that this build is for, and memory aligned for them.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define HB_INLINE inline __attribute__((always_inline))
#define HB_UNROLL _Pragma("GCC unroll 16")

namespace hb {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

// Rows are padded with zeros to whole cache lines, and a line is `kParts` vectors.
constexpr int kLineBytes = 64, kParts = kLineBytes / kVectorBytes;
template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T> constexpr int kLine = kLineBytes / sizeof(T);
template <class T> constexpr T kEps = std::numeric_limits<T>::epsilon();
template <class T> constexpr T kInfinity = std::numeric_limits<T>::infinity();

template <class T> constexpr Index padded(Index size) {
  return (size + kLine<T> - 1) / kLine<T> * kLine<T>;
}

template <class T, int Bytes> struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
  typedef T unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T))));
};
template <class T, int Bytes = kVectorBytes> using Vector = typename VectorOf<T, Bytes>::type;

template <class T> HB_INLINE Vector<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, kVectorBytes>::unaligned*>(from);
}

template <class T> HB_INLINE void store(T* to, Vector<T> value) {
  *reinterpret_cast<typename VectorOf<T, kVectorBytes>::unaligned*>(to) = value;
}

template <class To, class From> HB_INLINE To same_bits(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

// Folds the lanes of a vector, half onto half.
template <class T, int Bytes = kVectorBytes, class Combine>
HB_INLINE T fold(Vector<T, Bytes> value, Combine combine) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return combine(T(value[0]), T(value[1]));
  } else {
    Vector<T, Bytes / 2> halves[2];
    std::memcpy(halves, &value, Bytes);
    return fold<T, Bytes / 2>(combine(halves[0], halves[1]), combine);
  }
}

template <class T> HB_INLINE T total(Vector<T> value) {
  return fold<T>(value, [](auto a, auto b) { return a + b; });
}

// One bit for each lane that is at least `threshold`.
template <class T> HB_INLINE uint64_t lanes_reaching(Vector<T> value, T threshold) {
  const Vector<T> bound = threshold - Vector<T>{};
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    return _mm512_cmp_ps_mask(value, bound, _CMP_GE_OQ);
  } else {
    return _mm512_cmp_pd_mask(value, bound, _CMP_GE_OQ);
  }
#elif defined(__AVX2__)
  if constexpr (sizeof(T) == 4) {
    return _mm256_movemask_ps(_mm256_cmp_ps(value, bound, _CMP_GE_OQ));
  } else {
    return _mm256_movemask_pd(_mm256_cmp_pd(value, bound, _CMP_GE_OQ));
  }
#else
  uint64_t bits = 0;
  for (int lane = 0; lane < kLanes<T>; lane++) bits |= uint64_t(value[lane] >= bound[lane]) << lane;
  return bits;
#endif
}

// Scratch memory that only grows. Growing loses its contents.
template <class T> class Buffer {
 public:
  T* reserve(Index size) {
    if (size > capacity_) {
      data_.reset();
      capacity_ = 0;
      data_.reset(static_cast<T*>(operator new(padded<T>(size) * sizeof(T), kAlignment)));
      capacity_ = padded<T>(size);
    }
    return data();
  }

  T* zeroed(Index size) {
    std::fill_n(reserve(size), padded<T>(size), T(0));
    return data();
  }

  T* data() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{kLineBytes};
  struct Free {
    void operator()(T* memory) const { operator delete(memory, kAlignment); }
  };
  std::unique_ptr<T, Free> data_;
  Index capacity_ = 0;
};

}  // namespace hb
