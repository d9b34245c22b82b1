// Plain threads that live for one call: a fork finds none, and torch's OpenMP meets no rival.
//
// They come from pthreads, since the standard library's report failure by an exception, and a new
// thread's first exception needs memory and aborts the process if there is none.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <atomic>

#include "simd.h"

namespace hb {

#if defined(__GLIBC__)
// Linux may queue a new thread behind its busy parent for milliseconds, while another core idles.
// So it starts on any other core, and is then free to move.
class Placement {
 public:
  void keep_apart(pthread_attr_t& attributes) {
    const int core = sched_getcpu();
    if (core < 0 || sched_getaffinity(0, sizeof allowed_, &allowed_) != 0) return;
    cpu_set_t others = allowed_;
    CPU_CLR(core, &others);
    is_bound_ = CPU_COUNT(&others) > 0 &&
                pthread_attr_setaffinity_np(&attributes, sizeof others, &others) == 0;
  }
  void release() const {
    if (is_bound_) sched_setaffinity(0, sizeof allowed_, &allowed_);
  }

 private:
  cpu_set_t allowed_;
  bool is_bound_ = false;
};
#else
struct Placement {
  void keep_apart(pthread_attr_t&) {}
  void release() const {}
};
#endif

class Thread {
 public:
  Thread() = default;
  Thread(const Thread&) = delete;
  ~Thread() {
    if (started_) pthread_join(handle_, nullptr);
  }

  // `work` must outlive this object. False if the system has no thread to give.
  template <class Work> bool start(Work& work, bool beside_its_parent) {
    const auto entry = [](void* address) -> void* {
      const Thread& self = *static_cast<Thread*>(address);
      self.placement_.release();
      (*static_cast<Work*>(self.work_))();
      return nullptr;
    };
    work_ = &work;
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0) return false;
    if (beside_its_parent) placement_.keep_apart(attributes);
    started_ = pthread_create(&handle_, &attributes, entry, this) == 0 ||
               pthread_create(&handle_, nullptr, entry, this) == 0;
    pthread_attr_destroy(&attributes);
    return started_;
  }

 private:
  pthread_t handle_;
  Placement placement_;
  void* work_ = nullptr;
  bool started_ = false;
};

class Team {
  // Entries that a part must read to repay starting its thread.
  static constexpr Index kLeastPart = 1 << 19;

 public:
  Index crew = 1;  // threads for each problem, where the problems are too few for all

  // Long loops ask, so that Ctrl-C ends them soon. What a cancelled call writes is of no use.
  bool cancelled() const { return cancelled_.load(std::memory_order_relaxed); }
  void cancel() { cancelled_ = true; }

  // Calls work(member) for the members from `first` up to `end`, or as many as get a thread.
  template <class Work> void run(Index first, Index end, const Work& work) const {
    auto others = [&] { run(first + 1, end, work); };
    Thread helper;
    if (first + 1 < end) helper.start(others, true);
    work(first);
  }

  // Calls work(member, item) for each of `count` items, on up to `threads` threads.
  template <class Work> void share(Index threads, Index count, const Work& work) const {
    std::atomic<Index> next{0};
    run(0, std::min(threads, count), [&](Index member) {
      for (Index item; !cancelled() && (item = next++) < count;) work(member, item);
    });
  }

  // As `share`, within one problem, for work that reads about so many `entries`.
  template <class Work> void help(Index entries, Index count, const Work& work) const {
    if (parts_for(entries) > 1) {
      return share(parts_for(entries), count, [&](Index, Index item) { work(item); });
    }
    for (Index item = 0; item < count && !cancelled(); item++) work(item);
  }

  // Calls work(first, end) for runs of whole lines that make up `length`.
  template <class Work> void split(Index entries, Index length, const Work& work) const {
    const Index parts = parts_for(entries);
    if (parts == 1) return work(0, length);
    const Index each = padded<float>((length + parts - 1) / parts);
    std::atomic<Index> next{0};
    run(0, parts, [&](Index) {
      for (Index first; (first = each * next++) < length;)
        work(first, std::min(first + each, length));
    });
  }

 private:
  Index parts_for(Index entries) const { return std::clamp<Index>(entries / kLeastPart, 1, crew); }

  std::atomic<bool> cancelled_{false};
};

}  // namespace hb
