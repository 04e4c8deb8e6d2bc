// The gradient, residual and objective of each variable, under CONCORD's loss and an L1 penalty.
#pragma once

#include <cmath>

#include "../base/operands.h"

namespace concord {

// product is Omega (S + shift) on the diagonal, at the pairs, and at their mirror images.
// by_variable takes the gradient and then the residual.
template <typename T>
void evaluate(const Edges& edges, int64_t nodes, const Descent& task, const T* product,
              T* quadratic, T* by_variable, double* objective) {
  const T *values = static_cast<const T*>(task.values), *lam = static_cast<const T*>(task.lam);
  const T* table = static_cast<const T*>(task.nodes);
  T *gradient = by_variable, *residual = by_variable + nodes + edges.count;
  for (int64_t i = 0; i < nodes; ++i) {
    objective[i] = double(product[i]) * values[i];
    gradient[i] = product[i] - 1 / values[i];
    residual[i] = std::fabs(gradient[i]);
  }
  for (int64_t e = 0, k = nodes; e < edges.count; ++e, ++k) {
    const int64_t i = edges.first[e], j = edges.second[e];
    const T value = values[k], forward = product[k], backward = product[k + edges.count];
    objective[i] += double(forward) * value, objective[j] += double(backward) * value;
    gradient[k] = (forward * table[4 * i + 2] + backward * table[4 * j + 2]) / 2;
    residual[k] = value == 0 ? larger(T(0), std::fabs(gradient[k]) - lam[e])
                             : std::fabs(gradient[k] + std::copysign(lam[e], value));
    objective[k] = 2 * penalty_value(std::fabs(value), lam[e], task.rules);
  }
  for (int64_t i = 0; i < nodes; ++i) {
    quadratic[i] = T(objective[i]);
    objective[i] = objective[i] / 2 - std::log(double(values[i]));
  }
}

}  // namespace concord
