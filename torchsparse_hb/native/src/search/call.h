// The argument of a stepwise search. `native/call.py` mirrors it, field for field.
#pragma once

#include "../driver/call.h"

namespace hb {

// The tensor path's own, from solvers/stepwise.
struct SearchRules {
  double inside, progress, sign_slack, zero, steep, least_agreement;
  int64_t least_explored, explored_past_best, fewest_past_k, most_past_k;
  int64_t exchanges_per_unit, spare_exchanges;
};

// Arrays are contiguous. Complex numbers are pairs, except in the matrices.
struct SearchCall {
  int64_t is_complex, m, channels, nonnegative;
  int64_t units, unit_width;
  const int64_t* unit_sizes;  // absent if there are no groups
  int64_t threads, scratch_bytes;
  // (count, m, real or imaginary, unit_width, units padded to a line); with their factors, columns
  // have unit norm.
  const double* matrices;

  int64_t count;
  const int64_t* owners;  // by problem, like the next four; absent if there is one matrix
  const double* y;
  const int64_t *limit, *wanted;
  const double* goal;
  int64_t most, most_columns, knows_k, is_patient, iteration_limit;
  double samples;  // these two are the criterion
  const double* penalty;
  SearchRules rules;

  // As in solvers/stepwise/records.py, with room for sizes up to `most`.
  double* rss;
  int64_t* chosen;
  double* values;
  uint8_t* smooth;
  double* nearest;
  int64_t* moves;
  uint8_t* done;

  // As in linalg/adjusted.py, and absent where there are none. The second and third are laid out
  // like a row of a matrix, for each problem. Either of the others comes with factors.
  OwnRows rows;
  const double *factors, *diagonal;
  const int64_t* included;  // units that take the first places, and stay
  int64_t included_count;
};

}  // namespace hb
