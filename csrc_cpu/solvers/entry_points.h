// The entry points of the solvers.
#pragma once

#include "../base/export.h"
#include "batch.h"
#include "fused.h"

namespace concord {

CONCORD_EXPORT int concord_descend(const Rows* rows, const Edges* edges, const Schedule* schedule,
                                   Descent* task, int threads) {
  return run(rows->is_double,
             [&](auto zero) { descend<decltype(zero)>(*rows, *edges, *schedule, *task, threads); });
}

CONCORD_EXPORT int concord_fused(const Rows* rows, const Edges* edges, const Schedule* schedule,
                                 const Fused* task, int threads) {
  return run(rows->is_double, [&](auto zero) {
    FusedSweeps<decltype(zero)>(*rows, *edges, *schedule, *task, threads).run();
  });
}

CONCORD_EXPORT int concord_colour(const Edges* edges, int64_t nodes, int64_t* colours, int) {
  return run(true, [&](auto) { colour_edges(*edges, nodes, colours); });
}

}  // namespace concord
