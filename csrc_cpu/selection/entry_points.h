// The entry points of the extended BIC.
#pragma once

#include "../base/export.h"
#include "refitted.h"

namespace concord {

CONCORD_EXPORT int concord_refit(const Rows* rows, const Edges* edges, const int64_t* nodes,
                                 int64_t count, double inflation, double* variances, int threads) {
  return run(rows->is_double, [&](auto zero) {
    refit<decltype(zero)>(*rows, *edges, nodes, count, inflation, variances, threads);
  });
}

}  // namespace concord
