// SIMD vectors, as wide as the instruction set of this build allows.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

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

constexpr int kLineBytes = 64;                                       // in a cache line
constexpr int kLineVectors = kLineBytes / kVectorBytes;              // vectors in a cache line
template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);  // numbers in a vector
template <class T> constexpr int kLine = kLineBytes / sizeof(T);     // numbers in a cache line
template <class T> constexpr T kEps = std::numeric_limits<T>::epsilon();
template <class T> constexpr T kInfinity = std::numeric_limits<T>::infinity();

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// Rounds a length up to whole cache lines. An array that is called padded holds zeros up to that
// length, so that loops over it need no remainder.
template <class T> constexpr Index padded(Index size) {
  return ceil_div(size, kLine<T>) * kLine<T>;
}

template <class T, int Bytes> struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
  typedef T unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T))));
};
template <class T, int Bytes = kVectorBytes> using Vector = typename VectorOf<T, Bytes>::type;

template <class T> HB_INLINE Vector<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, kVectorBytes>::unaligned*>(from);
}

// Loads a vector of T from numbers that may be stored in a lower precision.
template <class T, class Stored> HB_INLINE Vector<T> load_as(const Stored* from) {
  using Narrow = typename VectorOf<Stored, kLanes<T> * sizeof(Stored)>::unaligned;
  return __builtin_convertvector(*reinterpret_cast<const Narrow*>(from), Vector<T>);
}

template <class T> HB_INLINE void store(T* to, Vector<T> value) {
  *reinterpret_cast<typename VectorOf<T, kVectorBytes>::unaligned*>(to) = value;
}

template <class To, class From> HB_INLINE To bit_cast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

// Reduces a vector to one number by combining its two halves again and again.
template <class T, int Bytes = kVectorBytes, class Combine>
HB_INLINE T reduce_lanes(Vector<T, Bytes> value, Combine combine) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return combine(T(value[0]), T(value[1]));
  } else {
    Vector<T, Bytes / 2> halves[2];
    std::memcpy(halves, &value, Bytes);
    return reduce_lanes<T, Bytes / 2>(combine(halves[0], halves[1]), combine);
  }
}

template <class T> HB_INLINE T sum_lanes(Vector<T> value) {
  return reduce_lanes<T>(value, [](auto a, auto b) { return a + b; });
}

// Returns a mask whose bit i is set if the integer in lane i is greater than `threshold`.
template <class Bits> HB_INLINE uint64_t greater_mask(Vector<Bits> value, Bits threshold) {
#if defined(__AVX512F__)
  const auto left = bit_cast<__m512i>(value);
  const auto right = bit_cast<__m512i>(threshold - Vector<Bits>{});
  return sizeof(Bits) == 4 ? _mm512_cmpgt_epi32_mask(left, right)
                           : _mm512_cmpgt_epi64_mask(left, right);
#elif defined(__AVX2__)
  const auto above = value > threshold;
  return sizeof(Bits) == 4 ? _mm256_movemask_ps(bit_cast<__m256>(above))
                           : _mm256_movemask_pd(bit_cast<__m256d>(above));
#else
  uint64_t bits = 0;
  for (int lane = 0; lane < kLanes<Bits>; lane++) bits |= uint64_t(value[lane] > threshold) << lane;
  return bits;
#endif
}

}  // namespace hb
