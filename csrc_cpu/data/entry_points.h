// The entry point of the transforms.
#pragma once

#include "../base/export.h"
#include "ranks.h"

namespace concord {

CONCORD_EXPORT int concord_rank(const RankTask* task, int is_double, int threads) {
  return run(is_double, [&](auto zero) { rank<decltype(zero)>(*task, threads); });
}

}  // namespace concord
