// The plain buffers that Python passes in. concord_torch/_kernels/native_abi.py mirrors them.
#pragma once

#include <cstdint>

#include "rules.h"

namespace concord {

constexpr double kDiverged = 1e30;

// One row for each node: of S, or of the transposed data. A batch stacks problems of p nodes.
struct Rows {
  const void* basis;
  int64_t nodes, p, width;
  int32_t is_covariance, is_double;
};

// Pairs with first < second, in lexicographic order. Values list the diagonal, then these pairs.
struct Edges {
  const int64_t *first, *second;
  int64_t count;
};

// Class c of problem b is order[starts[b * classes + c] .. starts[b * classes + c + 1]).
// A null order means one edge at a time, in the order given.
struct Schedule {
  const int64_t *order, *starts;
  int64_t classes;
};

struct Descent {
  void* values;
  const void *lam, *nodes;
  Rules rules;
  double tol;
  int64_t max_sweeps, block_bytes;
  int64_t screen;   // see screened.h
  int64_t shuffle;  // see shuffled.h
  int64_t seed;
  int64_t sweeps;   // out
  double residual;  // out
};

// A contiguous (problems, rows, columns) piece of the gradient, and the shortlists to update.
struct Tile {
  void *gradient, *scores;
  int64_t* partners;
  int64_t problems, rows, columns, row_start, column_start, p, length;
  int32_t is_double;
};

// iterates is (sweeps + 1, conditions, p + pairs). The first is read, and the rest are written.
struct Fused {
  void* iterates;
  const void *lam, *curvature, *shift;
  double fuse;
  int64_t sweeps, block_bytes;
};

// Dense p x p matrices of the graphical lasso. Columns with a negligible residual are skipped.
struct Gaussian {
  const double *covariance, *lam;
  double *theta, *inverse;
  int64_t p;
  double negligible;
  double relaxation;  // of the dual steps
};

// Each list of members has `width` entries: the given variables, -1 for none, then the targets.
struct Regressions {
  const double* correlation;
  const int64_t* members;
  double *weights, *covariance;  // of the residuals: (count, targets, width or targets)
  int64_t p, count, width, targets;
  double jitter;
};

}  // namespace concord
