// The argument of a stepwise search. native/call.py mirrors these structs, field for field.
//
// Arrays are contiguous. Outside `matrices`, a complex number is a pair of adjacent doubles. The
// size of a support is its number of units, and rss stands for ||y - A x||^2.
#pragma once

#include "../driver/call.h"

namespace hb {

// The thresholds of the tensor path, from solvers/stepwise.
struct SearchRules {
  double inside;      // the squared distance within which a column lies in the span
  double progress;    // the least relative fall in the rss that is not rounding
  double sign_slack;  // how negative a predicted value may be, relative to the largest
  double zero;        // the same for the values of a support that is recorded
  double steep;       // An rss that falls by this factor in two sizes heads for an exact fit.
  double min_sign_agreement;  // between the signs of neighbouring entries of a smooth residual
  int64_t min_explored, explored_past_best;     // These limit the size if k is unknown,
  int64_t min_past_k, max_past_k;               // and these if it is known.
  int64_t exchanges_per_unit, spare_exchanges;  // These limit the exchanges at one size.
};

struct SearchCall {
  int64_t is_complex, m, channels, nonnegative;
  int64_t units;
  int64_t unit_width;         // the columns of the largest unit; the others are padded with zeros
  const int64_t* unit_sizes;  // absent if there are no groups
  int64_t threads, scratch_bytes;
  // The shape is (matrices, m, real or imaginary, unit_width, padded units). The columns have unit
  // norm once they are multiplied by their `factors`.
  const double* matrices;

  int64_t count;
  const int64_t* owners;  // each problem's matrix; absent if there is only one
  const double* y;
  const int64_t* limit;   // each problem's largest size
  const int64_t* wanted;  // each problem's k, or -1
  const double* goal;     // each problem's rss that counts as an exact fit
  int64_t most;           // the largest size of any problem
  int64_t max_columns;    // It limits a support of groups that has grown past k.
  int64_t knows_k;
  int64_t visits_every_size;  // whether to visit every size, even if that cannot change the answer
  int64_t iteration_limit;
  double samples;  // Without k, a size has the score samples * log(rss) + penalty[size].
  const double* penalty;
  SearchRules rules;

  // These outputs describe the best support of each size. Their shape is (count, most + 1, ...).
  double* rss;
  int64_t* chosen;
  double* values;
  uint8_t* smooth;  // whether its residual is smooth
  double* nearest;  // the least squared distance of another unit from its span
  // These have one entry for each problem.
  int64_t* moves;
  uint8_t* done;

  // These optional arrays adjust the shared matrix for each problem. `factors` scales the columns,
  // and must be present if `rows` or `diagonal` is. `diagonal` holds the extra rows of a ridge.
  // Both have the shape (count, unit_width, padded units).
  WeightedRows rows;
  const double *factors, *diagonal;
  const int64_t* included;  // units that are added first and never removed
  int64_t included_count;
};

}  // namespace hb
