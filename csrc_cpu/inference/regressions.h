// Many small regressions from one correlation matrix, each of a few targets on the same variables.
#pragma once

#include <algorithm>
#include <vector>

#include "../base/cholesky.h"
#include "../base/operands.h"

namespace concord {

// A regression whose block is not positive definite leaves its outputs as they are.
inline void regress(const Regressions& task, int threads) {
  const int64_t width = task.width, targets = task.targets;
  std::vector<double> scratch(threads * width * (width + 1));
  std::vector<int64_t> indices(threads * 2 * width);
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int part = 0; part < threads; ++part)
    for (int64_t k = part; k < task.count; k += threads) {
      const int64_t* members = task.members + k * width;
      double *x = scratch.data() + part * width * (width + 1), *block = x + width;
      // The members that are present, and the index of each in the list.
      int64_t *variables = indices.data() + part * 2 * width, *index = variables + width, size = 0;
      for (int64_t a = 0; a < width; ++a)
        if (members[a] >= 0) variables[size] = members[a], index[size++] = a;
      if (!factorise_submatrix(task.correlation, task.p, variables, size, block, {1, task.jitter}))
        continue;
      const int64_t given = size - targets;
      for (int64_t t = 0; t < targets; ++t) {
        const double* own = block + (given + t) * size;
        double* weights = task.weights + (k * targets + t) * width;
        weights[index[given + t]] = 1;
        std::copy_n(own, given, x);
        for (int64_t a = given - 1; a >= 0; --a) {
          weights[index[a]] = -x[a] / block[a * size + a];
          axpy(x, weights[index[a]], block + a * size, a);
        }
        double* covariance = task.covariance + k * targets * targets;
        for (int64_t u = 0; u <= t; ++u)
          covariance[t * targets + u] = covariance[u * targets + t] =
              dot(own + given, block + (given + u) * size + given, u + 1);
      }
    }
}

}  // namespace concord
