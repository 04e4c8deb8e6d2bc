// The gradient, KKT residual and objective of every variable in one launch, under CONCORD's loss.
#pragma once

#include <cmath>

#include "sweep.cuh"

namespace concord {

// The outputs are the fields of Evaluation in backend.py.
template <typename T>
struct EvaluateArgs {
  SweepArgs<T> task;
  const int64_t *first, *second;
  T *diagonal_product, *quadratic, *gradient, *residual;
  double* objective;
  int64_t pairs;
};

template <typename T>
__device__ void evaluate_node(const EvaluateArgs<T>& args, int64_t i) {
  const SweepArgs<T>& a = args.task;
  const int64_t origin = i / a.p * a.p;
  T shifted = 0;
  for (int64_t slot = a.slots.starts[i] + lane(); slot < a.slots.starts[i + 1]; slot += kWarp) {
    const T entry = a.values[a.slots.variable[slot]];
    shifted += node_of(a, a.slots.column[slot]).shift * entry * entry;
  }
  const T value = a.values[i], product = read(a, origin, i, i) + node_of(a, i).shift * value;
  const T quadratic = quadratic_form(a, origin, i) + warp_sum(shifted);
  if (lane() != 0) return;
  args.diagonal_product[i] = product;
  args.quadratic[i] = quadratic;
  args.gradient[i] = product - 1 / value;
  args.residual[i] = std::fabs(product - 1 / value);
  args.objective[i] = double(quadratic) / 2 - std::log(double(value));
}

template <typename T>
__device__ void evaluate_pair(const EvaluateArgs<T>& args, int64_t edge, bool writes) {
  const SweepArgs<T>& a = args.task;
  const int64_t i = args.first[edge], j = args.second[edge], origin = i / a.p * a.p;
  const int64_t variable = a.problems * a.p + edge;
  const Node<T> at_i = node_of(a, i), at_j = node_of(a, j);
  const T value = a.values[variable], size = std::fabs(value), lam = a.lam[edge];
  const T forward = read(a, origin, i, j) + at_j.shift * value;
  const T backward = read(a, origin, j, i) + at_i.shift * value;
  if (!writes) return;
  const T gradient = (at_i.weight * forward + at_j.weight * backward) / 2;
  const T excess = std::fabs(gradient) - lam;
  const T on_edge = std::fabs(gradient + std::copysign(penalty_slope(size, lam, a.rules), value));
  args.gradient[variable] = gradient;
  args.residual[variable] = value != 0 ? on_edge : excess < 0 ? T(0) : excess;  // NaN stays NaN
  args.objective[variable] = value != 0 ? 2 * penalty_value(size, lam, a.rules) : T(0);
}

// A warp to a node. A pair takes a thread in the covariance form, and a warp in the data form.
template <typename T>
__global__ void evaluate_kernel(EvaluateArgs<T> args) {
  const SweepArgs<T>& a = args.task;
  for (int64_t i = GridTeam::warp(); i < a.problems * a.p; i += GridTeam::warps())
    evaluate_node(args, i);
  const int team = a.is_covariance ? 1 : kWarp;
  for (int64_t k = thread_in_grid(); k < args.pairs * team; k += threads_in_grid())
    evaluate_pair(args, k / team, k % team == 0);
}

}  // namespace concord
