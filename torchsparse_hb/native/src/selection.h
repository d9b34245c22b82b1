// The k entries of largest magnitude. NaN ranks first, and of equal entries the earlier.
#pragma once

#include <type_traits>
#include <vector>

#include "simd.h"

namespace hb {

template <class T> class Selector {
  // Numbers that are not negative have the order of their bits.
  using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  static constexpr Bits kOctave = Bits(1) << (std::numeric_limits<T>::digits - 1);

 public:
  // The positions, in increasing order, among `n` values that are padded with zeros.
  // It searches for a threshold by counting, which has no branches, and starts at `hint`.
  void largest(const T* values, Index n, Index k, std::vector<int>& chosen, T& hint) {
    const T peak = take_magnitudes(values, n);
    Bits low = 0, high = same_bits<Bits>(peak) + 1, stride = kOctave / 2;
    Bits next = same_bits<Bits>(hint > 0 && hint < peak ? hint : peak / 4);
    Index above_low = n, above_high = 0;
    while (above_low > k && high - low > 1) {
      next = std::clamp<Bits>(next, low + 1, high - 1);
      const Index count = count_reaching(same_bits<T>(next), n);
      (count >= k ? low : high) = next;
      (count >= k ? above_low : above_high) = count;
      if (low == 0) {
        next = high - stride;
        stride = stride < high / 2 ? 2 * stride : high;
      } else {
        const float many = std::sqrt(float(above_low)), few = std::sqrt(float(above_high));
        const float share = (many - std::sqrt(float(k))) / (many - few);
        next = low + Bits(std::clamp(share, 0.125f, 0.875f) * float(high - low));
      }
    }
    hint = same_bits<T>(low);
    chosen.resize(k);
    if (above_low == k && low > 0) return collect(hint, n, chosen.data());
    Index ties = k - above_high, found = 0;
    for (int i = 0; found < k; i++) {
      const Bits key = same_bits<Bits>(keys_.data()[i]);
      if (key >= high || (key >= low && ties-- > 0)) chosen[found++] = i;
    }
  }

  // The position of the largest, or -1 if all are zero.
  int largest(const T* values, Index n) {
    const T peak = take_magnitudes(values, n);
    if (peak == 0) return -1;
    for (int i = 0;; i += kLanes<T>) {
      if (auto bits = lanes_reaching(load(keys_.data() + i), peak))
        return i + __builtin_ctzll(bits);
    }
  }

 private:
  T take_magnitudes(const T* values, Index n) {
    T* keys = keys_.reserve(n);
    const auto greater = [](auto a, auto b) { return a > b ? a : b; };
    const Vector<Bits> infinity = same_bits<Bits>(kInfinity<T>) - Vector<Bits>{};
    Vector<Bits> peak = {};
    for (Index i = 0; i < padded<T>(n); i += kLanes<T>) {
      Vector<Bits> key = same_bits<Vector<Bits>>(load(values + i));
      key &= std::numeric_limits<Bits>::max();
      key = key < infinity ? key : infinity;
      store(keys + i, same_bits<Vector<T>>(key));
      peak = greater(peak, key);
    }
    return same_bits<T>(fold<Bits>(peak, greater));
  }

  Index count_reaching(T threshold, Index n) const {
    Vector<Bits> counts = {};
    for (Index i = 0; i < n; i += kLine<T>) {
      HB_UNROLL for (int p = 0; p < kParts; p++) {
        counts -= same_bits<Vector<Bits>>(load(keys_.data() + i + p * kLanes<T>) >= threshold);
      }
    }
    return total<Bits>(counts);
  }

  void collect(T threshold, Index n, int* chosen) const {
    for (int first = 0; first < n; first += 64) {
      uint64_t bits = 0;
      for (int i = 0; i < std::min<Index>(64, n - first); i += kLanes<T>) {
        bits |= lanes_reaching(load(keys_.data() + first + i), threshold) << i;
      }
      for (; bits; bits &= bits - 1) *chosen++ = first + __builtin_ctzll(bits);
    }
  }

  Buffer<T> keys_;
};

}  // namespace hb
