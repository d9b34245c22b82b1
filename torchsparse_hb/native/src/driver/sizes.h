// The largest that anything in a call can become, from which its scratch memory is laid out.
#pragma once

#include "../machine/simd.h"
#include "call.h"

namespace hb {

struct Sizes {
  static constexpr Index kPack =
      36;  // vectors: shares each pass over A, and still fits in the cache
  static constexpr Index kSupportsCopied = 4;  // they change little, so most columns come again
  static constexpr Index kCacheBytes = 4 << 20, kWorthAPass = 8;  // the second in vectors

  Index k = 0;
  Index fit = 0;      // the columns of a least-squares fit
  Index columns = 0;  // those of any vector, a start included
  Index slots = 0;    // its entries, in all channels

  // Whether the time goes into reading A from memory, which each pack does once an iteration.
  bool is_streamed = false;

  // These four give way to the budget.
  Index threads;  // that have problems of their own
  Index pack;     // problems that one thread works on together
  Index copies;   // columns that one thread keeps of a matrix that was not packed
  Index known;    // and those whose inner products it keeps

  explicit Sizes(const Call& call)
      : threads(std::clamp<Index>(std::max(call.count, call.matrix_count), 1, call.threads)) {
    for (Index place = 0; place < call.count; place++) {
      k = std::max<Index>(k, call.k[problem_at(call, place)]);
    }
    const Index held = call.groups.width(std::max<Index>(k, call.start_size));
    const Index merged = call.family == Family::sp       ? held + call.groups.width(k)
                         : call.family == Family::cosamp ? held + call.groups.width(2 * k)
                                                         : call.groups.width(k);
    fit = call.family == Family::hbht ? 0 : std::min<Index>(merged, call.n);
    columns = std::min<Index>(std::max(fit, held), call.n);
    slots = call.channels * columns;
    const bool is_raw = call.level == Level::raw;
    pack = is_raw ? 1 : std::max<Index>(kPack / call.channels, 1);
    pack = std::clamp<Index>(call.count / (2 * threads), 1, pack);
    const bool has_quick_fits = call.family == Family::omp || 8 * fit * fit <= call.n;
    is_streamed = call.level == Level::packed && call.matrix_count == 1 && has_quick_fits &&
                  call.m * call.n * (call.is_double ? 8 : 4) > kCacheBytes;
    if (is_streamed) {  // threads with no pack of their own help with the products
      threads = std::clamp<Index>(call.count * call.channels / kWorthAPass, 1, threads);
      const Index each = (call.count + threads - 1) / threads;
      const Index full = std::max<Index>(kPack / call.channels, 1),
                  packs = (each + full - 1) / full;
      pack = packs ? (each + packs - 1) / packs : 1;
    }
    copies = is_raw ? std::min<Index>(kSupportsCopied * columns, call.n) : 0;
    // In a pack, the problems take turns, and each would find another's support.
    const bool meets_them_again =
        call.level != Level::gram && pack == 1 && call.family != Family::omp;
    known = meets_them_again ? std::min<Index>(fit, call.m) : 0;
  }

  // Gives up what is cheapest to lose. False if only one problem on one thread is left.
  bool shrink() {
    if (copies > columns) {
      copies = std::max(copies / 2, columns);
    } else if (pack > 1) {
      pack /= 2;
    } else if (known > 0) {
      known = 0;
    } else if (threads > 1) {
      threads -= std::max<Index>(threads / 4, 1);
    } else {
      return false;
    }
    return true;
  }
};

}  // namespace hb
