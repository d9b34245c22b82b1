// The exported functions. Each instruction set gets a library of its own, so that no inline
// function built for one can be linked into another.
#pragma once

#include <chrono>
#include <condition_variable>

#include "algorithms/heavy_ball.h"
#include "algorithms/merging.h"
#include "algorithms/omp.h"
#include "driver/batch.h"
#include "search/search.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#if defined(_WIN32)
#define HB_EXPORT extern "C" __declspec(dllexport)
#else
#define HB_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace hb {

enum Outcome : int { done, unfinished, out_of_memory };

template <class T> bool run_in(const Call& call, Team& team) {
  switch (call.family) {
    case Family::hbhtp:
      return solve_all<T, HeavyBallPursuit<T>>(call, team);
    case Family::hbht:
      return solve_all<T, HeavyBallThresholding<T>>(call, team);
    case Family::omp:
      return solve_all<T, MatchingPursuit<T>>(call, team);
    case Family::sp:
      return solve_all<T, SubspacePursuit<T>>(call, team);
    default:
      return solve_all<T, CoSaMP<T>>(call, team);
  }
}

// Which struct a call is.
enum class Task : int { solve, search };

inline Outcome run(Task task, const void* argument, Team& team) {
  bool had_memory;
  if (task == Task::search) {
    const auto& call = *static_cast<const SearchCall*>(argument);
    had_memory = (call.is_complex ? search_all<Complex<double>> : search_all<double>)(call, team);
  } else {
    const auto& call = *static_cast<const Call*>(argument);
    team.crew = std::max<Index>(call.threads / std::max(call.count, call.matrix_count), 1);
    had_memory = (call.is_double ? run_in<double> : run_in<float>)(call, team);
  }
  return had_memory ? done : out_of_memory;
}

// A call that runs beside its caller.
class Job {
 public:
  Job(Task task, const void* call) : task_(task), call_(call) {
    if (!thread_.start(*this, false)) (*this)();
  }
  ~Job() { team_.cancel(); }

  void operator()() {
    const Outcome outcome = run(task_, call_, team_);
    const std::lock_guard<std::mutex> lock(mutex_);
    outcome_ = outcome;
    ended_.notify_all();
  }

  Outcome wait(std::chrono::milliseconds patience) {
    std::unique_lock<std::mutex> lock(mutex_);
    ended_.wait_for(lock, patience, [&] { return outcome_ != unfinished; });
    return outcome_;
  }

 private:
  const Task task_;
  const void* call_;
  Team team_;
  Outcome outcome_ = unfinished;
  std::mutex mutex_;
  std::condition_variable ended_;
  Thread thread_;  // last, so that it is joined before the rest goes
};

// Of the sources, so that the loader can tell a stale build.
HB_EXPORT uint64_t hb_digest() { return HB_DIGEST; }

// The widest vectors, in bytes, that this processor and its operating system support.
HB_EXPORT int hb_vector_bytes() {
#if defined(__x86_64__)
  // Asked directly, since the compilers' own helper needs a runtime that not every platform has.
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  constexpr unsigned kSavesAvx = 0x06, kSavesAvx512 = 0xE6;
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 16;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2) || !has(saved, kSavesAvx))
    return 16;
  return has(b, bit_AVX512F | bit_AVX512DQ) && has(saved, kSavesAvx512) ? 64 : 32;
#else
  return 16;
#endif
}

HB_EXPORT int64_t hb_storage_bytes(const Call* call) {
  return call->is_double ? 8 * Layout<double>(*call).size : 4 * Layout<float>(*call).size;
}

// For a call that is sure to be short.
HB_EXPORT int hb_run(Task task, const void* call) {
  Team team;
  return run(task, call, team);
}

// A longer call runs beside the caller, who can then answer signals between waits.
HB_EXPORT int hb_start(Task task, const void* call, Job** job) {
  void* memory = std::malloc(sizeof(Job));
  if (memory) *job = new (memory) Job(task, call);
  return memory ? unfinished : out_of_memory;
}

HB_EXPORT int hb_wait(Job* job, int milliseconds) {
  return job->wait(std::chrono::milliseconds(milliseconds));
}

// Cancels the job if it still runs. After this returns, no thread touches the call's arrays.
HB_EXPORT void hb_end(Job* job) {
  if (job) job->~Job();
  std::free(job);
}

}  // namespace hb
