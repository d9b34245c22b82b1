// Plain threads that live for one call: a fork finds none, and torch's OpenMP meets no rival.
#pragma once

#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "simd.h"

namespace hb {

struct Cancelled {};

class Team {
 public:
  explicit Team(Index threads) : threads_(threads) {}

  Index size() const { return threads_; }
  void cancel() { cancelled_ = true; }

  // Long loops call this, so that Ctrl-C ends them soon.
  void check() const {
    if (cancelled_.load(std::memory_order_relaxed)) throw Cancelled();
  }

  // Each thread makes itself a worker, and gives it the next of `count` items until none is left.
  template <class MakeWorker> void share(Index count, MakeWorker make_worker) {
    std::atomic<Index> next{0};
    std::exception_ptr failure;
    std::once_flag first_failure;
    const auto work = [&] {
      try {
        auto worker = make_worker();
        for (Index item; (item = next++) < count; check()) worker(item);
      } catch (...) {
        std::call_once(first_failure, [&] { failure = std::current_exception(); });
        cancel();
      }
    };
    std::vector<std::thread> helpers;
    try {
      while (Index(helpers.size()) + 1 < std::min(threads_, count)) helpers.emplace_back(work);
    } catch (const std::system_error&) {  // those that did start do the work
    }
    work();
    for (auto& helper : helpers) helper.join();
    if (failure) std::rethrow_exception(failure);
  }

 private:
  const Index threads_;
  std::atomic<bool> cancelled_{false};
};

}  // namespace hb
