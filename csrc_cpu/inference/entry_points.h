// The entry points of the tests of edges.
#pragma once

#include "../base/export.h"
#include "regressions.h"

namespace concord {

CONCORD_EXPORT int concord_regress(const Regressions* task, int threads) {
  return run(true, [&](auto) { regress(*task, threads); });
}

}  // namespace concord
