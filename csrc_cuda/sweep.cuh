// One sweep in one launch: every colour class in turn with a warp to an edge, then the diagonal.
// Edges of a class share no node, so their warps touch different rows of the state.
#pragma once

#include "../csrc_cpu/base/rules.h"
#include "products.cuh"

namespace concord {

template <typename T>
struct SweepArgs {
  const T *basis, *lam, *table;
  T *state, *values;
  Slots slots;  // read by the evaluation, and by SYMLASSO in the covariance form
  int64_t problems, p, width;
  bool is_covariance;
  Rules rules;
};

struct Pair {
  int64_t i, j, edge;
};

// The classes of a working set, as lists.
struct ListedClasses {
  const int64_t *first, *second, *order, *starts;
  int64_t count;

  __device__ int64_t size(int64_t problem, int64_t c) const {
    return starts[problem * count + c + 1] - starts[problem * count + c];
  }
  // The pattern and the order both list the problems in turn.
  __device__ int64_t first_edge(int64_t problem) const { return starts[problem * count]; }
  __device__ Pair pair(int64_t problem, int64_t c, int64_t k) const {
    const int64_t edge = order[starts[problem * count + c] + k];
    return {first[edge], second[edge], edge};
  }
};

// All pairs by the circle method, with no stored list. count is p for odd p, and else p - 1.
struct CircleClasses {
  int64_t p, count;

  __device__ int64_t size(int64_t, int64_t) const { return p / 2; }
  __device__ Pair pair(int64_t problem, int64_t c, int64_t k) const {
    // Class c holds the pairs whose sum is c modulo count. They straddle the node half, which
    // is unpaired if p is odd and meets the last node if p is even.
    const int64_t half = (c % 2 ? c + count : c) / 2, distance = k + p % 2;
    const int64_t a = (half + distance) % count;
    const int64_t b = distance == 0 ? count : (half + count - distance) % count;
    const int64_t i = smaller(a, b), j = larger(a, b);
    const int64_t edge = problem * (p * (p - 1) / 2) + i * (2 * p - i - 1) / 2 + j - i - 1;
    return {problem * p + i, problem * p + j, edge};
  }
};

template <typename T>
__device__ Node<T> node_of(const SweepArgs<T>& a, int64_t i) {
  const T* row = a.table + 4 * i;
  return {row[0], row[1], a.rules.diagonal == kSymlasso ? 1 / a.values[i] : row[2], row[3]};
}

// (Omega S)_ij. origin is the first node of the problem.
template <typename T>
__device__ T read(const SweepArgs<T>& a, int64_t origin, int64_t i, int64_t j) {
  const T* row = a.state + i * a.width;
  return a.is_covariance ? row[j - origin] : warp_dot(row, a.basis + j * a.width, a.width);
}

template <typename T>
__device__ T quadratic_form(const SweepArgs<T>& a, int64_t origin, int64_t i) {
  const T* row = a.state + i * a.width;
  if (!a.is_covariance) return warp_dot(row, row, a.width);
  T total = 0;
  for (int64_t slot = a.slots.starts[i] + lane(); slot < a.slots.starts[i + 1]; slot += kWarp)
    total += a.values[a.slots.variable[slot]] * row[a.slots.column[slot] - origin];
  return warp_sum(total);
}

template <typename T>
__device__ void update_edge(const SweepArgs<T>& a, int64_t origin, Pair pair) {
  T* value = a.values + a.problems * a.p + pair.edge;
  const T forward = read(a, origin, pair.i, pair.j), backward = read(a, origin, pair.j, pair.i);
  const T old = *value;
  const T next = edge_step(old, forward, backward, node_of(a, pair.i), node_of(a, pair.j),
                           a.lam[pair.edge], a.rules)
                     .value;
  __syncwarp();  // every lane has read before any lane writes
  if (next == old) return;
  if (lane() == 0) *value = next;
  warp_axpy(a.state + pair.i * a.width, next - old, a.basis + pair.j * a.width, a.width);
  warp_axpy(a.state + pair.j * a.width, next - old, a.basis + pair.i * a.width, a.width);
}

template <typename T>
__device__ void update_node(const SweepArgs<T>& a, int64_t origin, int64_t i) {
  const T old = a.values[i], product = read(a, origin, i, i);
  const T quadratic = a.rules.diagonal == kSymlasso ? quadratic_form(a, origin, i) : T(0);
  const T next = diagonal_step(old, product, quadratic, node_of(a, i), a.rules).value;
  __syncwarp();
  if (lane() == 0) a.values[i] = next;
  warp_axpy(a.state + i * a.width, next - old, a.basis + i * a.width, a.width);
}

template <typename T, typename Classes>
struct ScheduledArgs {
  SweepArgs<T> sweep;
  Classes classes;
};

// No barrier follows the diagonal.
template <typename Team, typename T, typename Classes>
__device__ void sweep_problem(const SweepArgs<T>& a, const Classes& classes, int64_t b) {
  for (int64_t c = 0; c < classes.count; ++c) {
    const int64_t size = classes.size(b, c);
    if (size == 0) continue;  // the whole team skips the barrier
    for (int64_t k = Team::warp(); k < size; k += Team::warps())
      update_edge(a, b * a.p, classes.pair(b, c, k));
    Team::sync();
  }
  for (int64_t i = Team::warp(); i < a.p; i += Team::warps()) update_node(a, b * a.p, b * a.p + i);
}

template <typename T, typename Classes, typename Team>
__global__ void sweep_kernel(ScheduledArgs<T, Classes> args) {
  for (int64_t b = Team::first_problem(); b < args.sweep.problems; b += Team::problem_stride())
    sweep_problem<Team>(args.sweep, args.classes, b);
}

template <typename T>
__global__ void diagonal_kernel(SweepArgs<T> a) {
  for (int64_t i = GridTeam::warp(); i < a.problems * a.p; i += GridTeam::warps())
    update_node(a, i / a.p * a.p, i);
}

}  // namespace concord
