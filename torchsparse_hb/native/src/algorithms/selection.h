// Selecting the k entries of largest magnitude. NaN counts as infinite, and ties go to the earlier.
//
// An entry's key is the bits of its magnitude, read as an integer. Keys have the same order as
// magnitudes, and unlike floats they keep it for NaN and when the processor flushes denormals.
#pragma once

#include "../machine/arena.h"

namespace hb {

template <class T> using BitsOf = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T> class Selector {
  using Bits = BitsOf<T>;
  // Adding this to a key doubles its magnitude.
  static constexpr Bits kOctave = Bits(1) << (std::numeric_limits<T>::digits - 1);

 public:
  Selector(Arena& arena, Index n) : keys_(arena.take<Bits>(n)) {}

  // Lists the positions of the k largest of n padded values, in increasing order.
  //
  // It searches for a threshold that exactly k keys reach, because counting keys needs no branches.
  // The search starts at `hint`, and leaves the threshold there for the next iteration.
  void largest(const T* values, Index n, Index k, List<int>& chosen, Bits& hint) {
    const Bits max_key = compute_keys(values, n);
    // At least k keys reach `low`, and fewer than k reach `high`. Each pass narrows that bracket.
    Bits low = 0, high = max_key + 1;
    Index count_low = n, count_high = 0;
    Bits guess = hint > 0 && hint < max_key ? hint : max_key - 2 * kOctave;
    Bits step_down = kOctave / 2;
    while (count_low > k && high - low > 1) {
      guess = std::clamp<Bits>(guess, low + 1, high - 1);
      const Index count = count_at_least(guess, n);
      if (count >= k) {
        low = guess;
        count_low = count;
      } else {
        high = guess;
        count_high = count;
      }
      if (low == 0) {  // Until there is a lower bound, go down in steps that double.
        guess = high - step_down;
        step_down = step_down < high / 2 ? 2 * step_down : high;
      } else {  // Interpolate the square root of the count, and stay clear of both ends.
        const double root_low = std::sqrt(double(count_low));
        const double root_high = std::sqrt(double(count_high));
        const double fraction = (root_low - std::sqrt(double(k))) / (root_low - root_high);
        guess = low + Bits(std::clamp(fraction, 0.125, 0.875) * double(high - low));
      }
    }
    hint = low;
    chosen.resize(k);
    if (count_low == k && low > 0) return list_at_least(low, n, chosen.begin());
    // Take all the keys that reach `high`, and fill up with the earliest of those that reach `low`.
    Index ties_wanted = k - count_high, found = 0;
    for (int i = 0; i < n && found < k; i++) {
      if (keys_[i] >= high || (keys_[i] >= low && ties_wanted-- > 0)) chosen[found++] = i;
    }
  }

  // Returns the position of the largest magnitude, or -1 if all the values are zero.
  int argmax(const T* values, Index n) {
    const Bits max_key = compute_keys(values, n);
    for (int i = 0; i < n && max_key > 0; i += kLanes<T>) {
      if (auto mask = greater_mask(load(keys_ + i), max_key - 1)) return i + __builtin_ctzll(mask);
    }
    return -1;
  }

 private:
  // Fills in `keys_`, and returns the largest. The padding gets the key 0, whatever it holds.
  Bits compute_keys(const T* values, Index n) {
    const auto maximum = [](auto a, auto b) { return a > b ? a : b; };
    const auto keys_at = [&](Index i) {
      const Vector<Bits> infinity = bit_cast<Bits>(kInfinity<T>) - Vector<Bits>{};
      const auto keys = bit_cast<Vector<Bits>>(load(values + i)) & std::numeric_limits<Bits>::max();
      return keys < infinity ? keys : infinity;
    };
    Vector<Bits> max_keys = {}, lane;
    for (int l = 0; l < kLanes<T>; l++) lane[l] = l;
    Index i = 0;
    for (; i + kLanes<T> <= n; i += kLanes<T>) {
      const Vector<Bits> keys = keys_at(i);
      store(keys_ + i, keys);
      max_keys = maximum(max_keys, keys);
    }
    for (; i < padded<T>(n); i += kLanes<T>) {
      const Vector<Bits> keys = lane < Bits(n - i) ? keys_at(i) : Vector<Bits>{};
      store(keys_ + i, keys);
      max_keys = maximum(max_keys, keys);
    }
    return reduce_lanes<Bits>(max_keys, maximum);
  }

  Index count_at_least(Bits threshold, Index n) const {
    Vector<Bits> counts = {};
    for (Index i = 0; i < n; i += kLine<T>) {
      HB_UNROLL for (int p = 0; p < kLineVectors; p++) {
        // A comparison of vectors gives -1 where it is true.
        counts -= bit_cast<Vector<Bits>>(load(keys_ + i + p * kLanes<T>) > threshold - 1);
      }
    }
    return sum_lanes<Bits>(counts);
  }

  void list_at_least(Bits threshold, Index n, int* chosen) const {
    for (int first = 0; first < n; first += 64) {
      uint64_t mask = 0;
      for (int i = 0; i < std::min<Index>(64, n - first); i += kLanes<T>) {
        mask |= greater_mask(load(keys_ + first + i), threshold - 1) << i;
      }
      for (; mask; mask &= mask - 1) *chosen++ = first + __builtin_ctzll(mask);
    }
  }

  Bits* keys_;
};

}  // namespace hb
