// Runs coordinate descent on each problem of a batch, a thread to a problem.
#pragma once

#include <algorithm>
#include <new>
#include <vector>

#include "descent.h"
#include "screened.h"
#include "shuffled.h"

namespace concord {

template <typename T>
void descend(const Rows& rows, const Edges& edges, const Schedule& schedule, Descent& task,
             int threads) {
  constexpr int64_t kWorkPerCall = 900'000'000;  // then it returns, so that Python can see Ctrl-C
  const int64_t problems = rows.nodes / rows.p, work = kWorkPerCall / problems + 1;
  const bool is_shuffled = ShuffledDescent<T>::supports(rows, task);
  const auto solve = [&](int64_t problem, int own_threads, int64_t& sweeps, double& residual) {
    if (task.screen) return ScreenedDescent<T>(rows, task, problem).run(work, sweeps, residual);
    const int64_t block_bytes = task.block_bytes / (problems == 1 ? 1 : 8);
    if (is_shuffled)
      return ShuffledDescent<T>(rows, edges, task, problem, block_bytes, own_threads)
          .run(work, sweeps, residual);
    CoordinateDescent<T>(rows, edges, schedule, task, problem, block_bytes, own_threads)
        .run(work, sweeps, residual);
  };
  if (problems == 1) return solve(0, threads, task.sweeps, task.residual);
  std::vector<int64_t> sweeps(problems);
  std::vector<double> residuals(problems);
#pragma omp parallel for num_threads(threads) schedule(dynamic)
  for (int64_t problem = 0; problem < problems; ++problem) {
    try {
      solve(problem, 1, sweeps[problem], residuals[problem]);
    } catch (const std::bad_alloc&) {
      sweeps[problem] = -1;  // an exception may not leave a parallel region
    }
  }
  if (*std::min_element(sweeps.begin(), sweeps.end()) < 0) throw std::bad_alloc();
  task.sweeps = *std::max_element(sweeps.begin(), sweeps.end());
  task.residual = *std::max_element(residuals.begin(), residuals.end());
}

}  // namespace concord
