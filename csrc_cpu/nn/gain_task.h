// The operands of the gain. concord_torch/_kernels/gain.py mirrors them.
#pragma once

#include <cstdint>

namespace concord {

// A symmetric matrix: pairs with first < second in lexicographic order, and the values of the
// diagonal followed by those of the pairs.
struct SparseOmega {
  int64_t *first, *second;
  void* values;
  int64_t count;
};

enum GainOutcome : int32_t {
  kNotFinite = 0,   // the features cannot be standardised, and nothing was written
  kUnfinished = 1,  // a limit or rounding ended it, and omega is where it got to
  kSolved = 2,
};

struct GainTask {
  const void* features;  // (n, p)
  void* unit;            // out: the centred columns of length 1, (n, p)
  double* deviation;     // out: (p,)
  void* gradient;        // out, unless null or there is no edge: (n, p)
  SparseOmega start;     // values is null for a cold start
  SparseOmega omega;     // out; count comes in as the room for pairs
  int64_t n, p, max_sweeps, max_work;
  double lam;
  double tol, warm_tol;    // from the identity, and from a start that is near
  double nearly_constant;  // the share of the upper quartile below which a gradient fades
  int32_t may_stop_early;  // but never from a warm start, which hides how slowly it converges
  int32_t is_double;
  double value;     // out, like those below
  double residual;  // the KKT residual at which it stopped
  int64_t sweeps;
  int32_t was_warm, outcome;
};

}  // namespace concord
