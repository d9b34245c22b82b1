// The argument of a solve. `native/call.py` mirrors it, field for field.
#pragma once

#include <cstdint>

namespace hb {

enum class Family : int64_t { hbhtp, hbht, omp, sp, cosamp };

// How much is derived from each matrix before the solves.
enum class Level : int64_t { raw, packed, gram };

// As in `solvers/result.py`. A declined problem is left to the tensor path.
enum Status : int64_t {
  declined = -2,
  running = -1,
  converged,
  fixed_point,
  cycle,
  max_iter,
  stopped,
  diverged,
  non_finite,
};

// The tensor path's own, from `thresholds` in solvers/backends/cpu/call.py.
struct Thresholds {
  double sound_pivot, least_pivot, least_double_pivot, least_growing_pivot;
  double data_rounding, exact_fit, alike, at_rest;  // each times the precision already
  double least_slope, least_swing, divergence;
  int64_t longest_cycle, bold_passes, steps_per_column, spare_steps;
};

// A vector for each problem, which may be a transposed or broadcast view.
struct Vectors {
  const void* numbers;
  int64_t problem_stride, entry_stride;

  template <class T> T at(int64_t problem, int64_t entry) const {
    return static_cast<const T*>(numbers)[problem * problem_stride + entry * entry_stride];
  }
};

// Columns that are chosen together. With a count of 0, each column is on its own.
struct Groups {
  int64_t count, are_pairs;         // the latter if they are columns 0 and 1, 2 and 3, and so on
  const int64_t* numbers;           // by column
  const int64_t *members, *starts;  // the columns by group, and where each group starts in them
  const int64_t* widths;            // [k]: the columns in the k largest groups

  int64_t width(int64_t k) const { return count ? widths[k < count ? k : count] : k; }
};

// Each problem's m rows of the stored matrices. Those with a scale of 0 are padding, and come last.
struct OwnRows {
  int64_t stored;
  const int64_t* places;  // absent if every problem has all the rows, as they are
  const void* scales;
};

// Other arrays are contiguous, and `void` stands for float or double. An array that is absent is
// null.
struct Call {
  int64_t is_double;
  Family family;
  int64_t m, n, channels;          // a joint problem has several, one after another in each vector
  int64_t threads, scratch_bytes;  // at most, though one problem always gets what it needs

  const void* matrices;  // (matrix_count, m, n)
  int64_t matrix_count, first_matrix;
  const void* probes;  // (4, m), to find repeated columns; absent if columns keep their norms
  Level level;
  void* storage;  // `hb_storage_bytes` for each matrix
  int64_t is_prepared;
  const double* const* tableaux;  // by matrix: see `fits/basis.h`
  const uint8_t* tableau_pays;    // by the width of a support

  int64_t nonnegative;
  Groups groups;

  int64_t count;
  const int64_t* problems;  // those to solve, with equal owners together; absent for 0, 1, ...
  const int64_t* owners;    // by problem, like all that follows
  Vectors y, x0, x1;
  int64_t start_size;  // the most nonzeros in any of those starts
  const int64_t* k;
  const void *alpha, *beta;
  int64_t iteration_limit, keeps_last;
  double tol, atol;
  Thresholds thresholds;
  const void* truth;  // for stopping only, at a relative error of `truth_tol`
  double truth_tol;

  void* x;           // zeroed, with `width` values for each problem
  int64_t* columns;  // where those belong; absent if x is dense
  int64_t width;
  void* fit;  // zeroed and dense: what each x was cut from, where a gradient needs that
  int64_t* iterations;
  void* residual_norm;
  int64_t* status;

  OwnRows rows;  // which need the raw level
};

inline int64_t problem_at(const Call& call, int64_t place) {
  return call.problems ? call.problems[place] : place;
}

}  // namespace hb
