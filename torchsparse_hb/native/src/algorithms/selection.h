// The k entries of largest magnitude. NaN ranks first, and of equal entries the earlier.
//
// Magnitudes have the order of their bits, and only those are compared: floats compare otherwise
// when they are NaN, or when the processor is told to flush denormals.
#pragma once

#include "../machine/arena.h"

namespace hb {

template <class T> using BitsOf = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T> class Selector {
  using Bits = BitsOf<T>;
  static constexpr Bits kOctave = Bits(1) << (std::numeric_limits<T>::digits - 1);

 public:
  Selector(Arena& arena, Index n) : keys_(arena.take<Bits>(n)) {}

  // The positions, in increasing order, among `n` padded values. It searches for a threshold by
  // counting, which has no branches, and starts at `hint`. Each pass narrows a range of integers.
  void largest(const T* values, Index n, Index k, List<int>& chosen, Bits& hint) {
    const Bits peak = take_magnitudes(values, n);
    Bits low = 0, high = peak + 1, stride = kOctave / 2;
    Bits next = hint > 0 && hint < peak ? hint : peak - 2 * kOctave;
    Index above_low = n, above_high = 0;
    while (above_low > k && high - low > 1) {
      next = std::clamp<Bits>(next, low + 1, high - 1);
      const Index count = count_reaching(next, n);
      (count >= k ? low : high) = next;
      (count >= k ? above_low : above_high) = count;
      if (low == 0) {
        next = high - stride;
        stride = stride < high / 2 ? 2 * stride : high;
      } else {
        const double many = std::sqrt(double(above_low)), few = std::sqrt(double(above_high));
        const double share = (many - std::sqrt(double(k))) / (many - few);
        next = low + Bits(std::clamp(share, 0.125, 0.875) * double(high - low));
      }
    }
    hint = low;
    chosen.resize(k);
    if (above_low == k && low > 0) return collect(low, n, chosen.begin());
    Index ties = k - above_high, found = 0;
    for (int i = 0; i < n && found < k; i++) {
      if (keys_[i] >= high || (keys_[i] >= low && ties-- > 0)) chosen[found++] = i;
    }
  }

  // The position of the largest, or -1 if all are zero.
  int largest(const T* values, Index n) {
    const Bits peak = take_magnitudes(values, n);
    for (int i = 0; i < n && peak > 0; i += kLanes<T>) {
      if (auto bits = lanes_above(load(keys_ + i), peak - 1)) return i + __builtin_ctzll(bits);
    }
    return -1;
  }

 private:
  // The padding gets the key 0, whatever it holds.
  Bits take_magnitudes(const T* values, Index n) {
    const auto greater = [](auto a, auto b) { return a > b ? a : b; };
    const auto key_at = [&](Index i) {
      const Vector<Bits> infinity = same_bits<Bits>(kInfinity<T>) - Vector<Bits>{};
      const auto key = same_bits<Vector<Bits>>(load(values + i)) & std::numeric_limits<Bits>::max();
      return key < infinity ? key : infinity;
    };
    Vector<Bits> peak = {}, lane;
    for (int l = 0; l < kLanes<T>; l++) lane[l] = l;
    Index i = 0;
    for (; i + kLanes<T> <= n; i += kLanes<T>) {
      const Vector<Bits> key = key_at(i);
      store(keys_ + i, key);
      peak = greater(peak, key);
    }
    for (; i < padded<T>(n); i += kLanes<T>) {
      const Vector<Bits> key = lane < Bits(n - i) ? key_at(i) : Vector<Bits>{};
      store(keys_ + i, key);
      peak = greater(peak, key);
    }
    return fold<Bits>(peak, greater);
  }

  Index count_reaching(Bits threshold, Index n) const {
    Vector<Bits> counts = {};
    for (Index i = 0; i < n; i += kLine<T>) {
      HB_UNROLL for (int p = 0; p < kParts; p++) {
        counts -= same_bits<Vector<Bits>>(load(keys_ + i + p * kLanes<T>) > threshold - 1);
      }
    }
    return total<Bits>(counts);
  }

  void collect(Bits threshold, Index n, int* chosen) const {
    for (int first = 0; first < n; first += 64) {
      uint64_t bits = 0;
      for (int i = 0; i < std::min<Index>(64, n - first); i += kLanes<T>) {
        bits |= lanes_above(load(keys_ + first + i), threshold - 1) << i;
      }
      for (; bits; bits &= bits - 1) *chosen++ = first + __builtin_ctzll(bits);
    }
  }

  Bits* keys_;
};

}  // namespace hb
