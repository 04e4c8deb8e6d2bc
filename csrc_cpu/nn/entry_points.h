// The entry points of the training modules.
#pragma once

#include "../base/export.h"
#include "gain.h"

namespace concord {

CONCORD_EXPORT int concord_gain(GainTask* task, int threads) {
  return run(task->is_double, [&](auto zero) { gain<decltype(zero)>(*task, threads); });
}

}  // namespace concord
