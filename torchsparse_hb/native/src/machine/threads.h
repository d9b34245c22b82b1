// Threads that live for one call. A pool would not survive a fork, and a second OpenMP runtime
// would compete with torch's for the cores.
//
// They are pthreads, because std::thread reports failure by an exception. A new thread's first
// exception allocates memory, and aborts the process if there is none.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <atomic>

#include "simd.h"

namespace hb {

#if defined(__GLIBC__)
// Linux may queue a new thread behind its busy parent for milliseconds, while another core idles.
// So the thread is bound to the other cores until it has started, and is then free to move.
class Affinity {
 public:
  void avoid_current_core(pthread_attr_t& attributes) {
    const int core = sched_getcpu();
    if (core < 0 || sched_getaffinity(0, sizeof allowed_, &allowed_) != 0) return;
    cpu_set_t others = allowed_;
    CPU_CLR(core, &others);
    is_bound_ = CPU_COUNT(&others) > 0 &&
                pthread_attr_setaffinity_np(&attributes, sizeof others, &others) == 0;
  }
  void restore() const {
    if (is_bound_) sched_setaffinity(0, sizeof allowed_, &allowed_);
  }

 private:
  cpu_set_t allowed_;
  bool is_bound_ = false;
};
#else
struct Affinity {
  void avoid_current_core(pthread_attr_t&) {}
  void restore() const {}
};
#endif

// A thread that is joined by its destructor.
class Thread {
 public:
  Thread() = default;
  Thread(const Thread&) = delete;
  ~Thread() {
    if (started_) pthread_join(handle_, nullptr);
  }

  // Returns false if the system cannot create a thread. `work` must outlive this object.
  template <class Work> bool start(Work& work, bool on_other_core) {
    const auto entry = [](void* address) -> void* {
      const Thread& self = *static_cast<Thread*>(address);
      self.affinity_.restore();
      (*static_cast<Work*>(self.work_))();
      return nullptr;
    };
    work_ = &work;
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0) return false;
    if (on_other_core) affinity_.avoid_current_core(attributes);
    started_ = pthread_create(&handle_, &attributes, entry, this) == 0 ||
               pthread_create(&handle_, nullptr, entry, this) == 0;
    pthread_attr_destroy(&attributes);
    return started_;
  }

 private:
  pthread_t handle_;
  Affinity affinity_;
  void* work_ = nullptr;
  bool started_ = false;
};

// The threads of one call, with its parallel loops and its flag for cancellation.
class Team {
  // A thread is worth starting only if it gets this many matrix entries to read.
  static constexpr Index kMinEntriesPerThread = 1 << 19;

 public:
  // This is more than 1 if there are too few problems to occupy all the threads.
  Index threads_per_problem = 1;

  // Long loops check this, so that Ctrl-C ends them soon. A cancelled call's output is meaningless.
  bool cancelled() const { return cancelled_.load(std::memory_order_relaxed); }
  void cancel() { cancelled_ = true; }

  // Calls work(thread) in parallel for each thread number in [first, end), and waits. If the system
  // runs out of threads the later numbers are skipped, so `work` must draw from a shared queue.
  template <class Work> void run(Index first, Index end, const Work& work) const {
    auto run_others = [&] { run(first + 1, end, work); };
    Thread next;
    if (first + 1 < end) next.start(run_others, /*on_other_core=*/true);
    work(first);
  }

  // Calls work(thread, item) for each of `count` items, on up to `threads` threads.
  template <class Work> void parallel_for(Index threads, Index count, const Work& work) const {
    std::atomic<Index> next{0};
    run(0, std::min(threads, count), [&](Index thread) {
      for (Index item; !cancelled() && (item = next++) < count;) work(thread, item);
    });
  }

  // Calls work(item) for each of `count` items, on the threads of one problem. The whole loop reads
  // about `entries` matrix entries, which decides how many threads it gets.
  template <class Work> void for_each_item(Index entries, Index count, const Work& work) const {
    if (threads_for(entries) > 1) {
      return parallel_for(threads_for(entries), count, [&](Index, Index item) { work(item); });
    }
    for (Index item = 0; item < count && !cancelled(); item++) work(item);
  }

  // Cuts [0, length) at cache lines into one range for each thread, and calls work(first, end).
  template <class Work> void for_each_range(Index entries, Index length, const Work& work) const {
    const Index threads = threads_for(entries);
    if (threads == 1) return work(0, length);
    const Index range = padded<float>(ceil_div(length, threads));
    std::atomic<Index> next{0};
    run(0, threads, [&](Index) {
      for (Index first; (first = range * next++) < length;) {
        work(first, std::min(first + range, length));
      }
    });
  }

 private:
  Index threads_for(Index entries) const {
    return std::clamp<Index>(entries / kMinEntriesPerThread, 1, threads_per_problem);
  }

  std::atomic<bool> cancelled_{false};
};

}  // namespace hb
