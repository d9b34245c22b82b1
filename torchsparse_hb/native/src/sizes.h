// The largest that anything in a call can become, from which its scratch memory is laid out.
#pragma once

#include "call.h"
#include "simd.h"

namespace hb {

struct Sizes {
  static constexpr Index kPack = 36;  // shares each pass over A, and still fits in the cache
  static constexpr Index kSupportsCopied = 4;  // they change little, so most columns come again

  Index k = 0;
  Index fit = 0;    // the columns of a least-squares fit
  Index slots = 0;  // the nonzeros of any vector, a start included

  // These three give way to the budget.
  Index threads;
  Index pack;    // problems that one thread works on together
  Index copies;  // columns that one thread keeps of a matrix that was not packed

  explicit Sizes(const Call& call) : threads(std::max<Index>(call.threads, 1)) {
    for (Index place = 0; place < call.count; place++) {
      k = std::max<Index>(k, call.k[problem_at(call, place)]);
    }
    const Index held = call.groups.width(std::max<Index>(k, call.start_size));
    const Index merged = call.family == Family::sp       ? held + call.groups.width(k)
                         : call.family == Family::cosamp ? held + call.groups.width(2 * k)
                                                         : call.groups.width(k);
    fit = call.family == Family::hbht ? 0 : std::min<Index>(merged, call.n);
    slots = std::max(fit, held);
    const bool is_raw = call.level == Level::raw;
    pack = is_raw ? 1 : kPack;
    pack = std::clamp<Index>(call.count / (2 * threads), 1, pack);
    copies = is_raw ? std::min<Index>(kSupportsCopied * slots, call.n) : 0;
  }

  // Gives up what is cheapest to lose. False if only one problem on one thread is left.
  bool shrink() {
    if (copies > slots) {
      copies = std::max(copies / 2, slots);
    } else if (pack > 1) {
      pack /= 2;
    } else if (threads > 1) {
      threads -= std::max<Index>(threads / 4, 1);
    } else {
      return false;
    }
    return true;
  }
};

}  // namespace hb
