// The entry points of the graphical lasso.
#pragma once

#include "../base/export.h"
#include "gaussian.h"
#include "gaussian_dual.h"

namespace concord {

CONCORD_EXPORT int concord_gaussian(const Gaussian* task, int64_t begin, int64_t end, int threads) {
  return run(true, [&](auto) { ColumnDescent(*task, threads).run(begin, end); });
}

CONCORD_EXPORT int concord_gaussian_dual(const Gaussian* task, int64_t begin, int64_t end,
                                         double* change, int) {
  return run(true, [&](auto) { *change = DualAscent(*task).run(begin, end); });
}

}  // namespace concord
