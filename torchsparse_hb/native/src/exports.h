// The exported functions. Each instruction set gets a library of its own, so that no inline
// function built for one can be linked into another.
#pragma once

#include <chrono>
#include <future>

#include "batch.h"
#include "heavy_ball.h"
#include "merging.h"
#include "omp.h"

#define HB_EXPORT extern "C" __attribute__((visibility("default")))

namespace hb {

enum Outcome : int { done, unfinished, out_of_memory, cancelled };

template <class T> void run_in(const Call& call, Team& team) {
  if (call.level != Level::raw && !call.is_prepared) Preparation<T>(call).run(team);
  switch (call.family) {
    case Family::hbhtp:
      return solve_all<T, HeavyBallPursuit<T>>(call, team);
    case Family::hbht:
      return solve_all<T, HeavyBallThresholding<T>>(call, team);
    case Family::omp:
      return solve_all<T, MatchingPursuit<T>>(call, team);
    case Family::sp:
      return solve_all<T, SubspacePursuit<T>>(call, team);
    case Family::cosamp:
      return solve_all<T, CoSaMP<T>>(call, team);
  }
}

inline Outcome run(const Call& call, Team& team) {
  try {
    call.is_double ? run_in<double>(call, team) : run_in<float>(call, team);
    return done;
  } catch (const std::bad_alloc&) {
    return out_of_memory;
  } catch (const Cancelled&) {
    return cancelled;
  }
}

struct Job {
  Team team;
  std::future<Outcome> outcome;
};

// Of the sources, so that the loader can tell a stale build.
HB_EXPORT uint64_t hb_digest() { return HB_DIGEST; }

// The widest vectors, in bytes, that this processor and its operating system support.
HB_EXPORT int hb_vector_bytes() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64 : 32;
#else
  return 16;
#endif
}

HB_EXPORT int64_t hb_storage_bytes(const Call* call) {
  return call->is_double ? 8 * Layout<double>(*call).size : 4 * Layout<float>(*call).size;
}

// For a call that is sure to be short.
HB_EXPORT int hb_run(const Call* call) {
  Team team(call->threads);
  return run(*call, team);
}

// A longer call runs beside the caller, who can then answer signals between waits.
HB_EXPORT int hb_start(const Call* call, Job** job) {
  try {
    *job = new Job{Team(call->threads), {}};
    (*job)->outcome = std::async(std::launch::async, run, std::cref(*call), std::ref((*job)->team));
    return unfinished;
  } catch (const std::exception&) {
    return out_of_memory;
  }
}

HB_EXPORT int hb_wait(Job* job, int milliseconds) {
  const auto state = job->outcome.wait_for(std::chrono::milliseconds(milliseconds));
  return state == std::future_status::ready ? job->outcome.get() : unfinished;
}

// Cancels the job if it still runs. After this returns, no thread touches the call's arrays.
HB_EXPORT void hb_end(Job* job) {
  if (!job) return;
  job->team.cancel();
  delete job;
}

}  // namespace hb
