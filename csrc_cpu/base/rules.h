// The update rule of one coordinate. The CPU and CUDA kernels both include this file.
#pragma once

#include <cmath>
#include <cstdint>

#ifdef __CUDACC__
#define CONCORD_RULE __host__ __device__ __forceinline__
#else
#define CONCORD_RULE inline
#endif

namespace concord {

// The numbers match concord_torch/_kernels/operands.py.
enum PenaltyKind : int32_t { kL1 = 0, kMcp = 1, kScad = 2 };
enum DiagonalKind : int32_t { kConcord = 0, kSymlasso = 1, kFrozen = 2, kNewton = 3 };

// L1 steps stop a little short of the coordinate's minimum. On correlated data, where neighbouring
// edges all reduce the same residual, this takes fewer sweeps than exact or longer steps.
constexpr double kDamping = 1.18;

struct Rules {
  int32_t penalty;
  int32_t diagonal;
  double gamma;
};

// The smooth part is the sum over nodes of weight/2 * w'(S + diag(shift))w, w being the node's row.
template <typename T>
struct Node {
  T curvature;  // s_ii + shift
  T shift;      // the ridge, plus 1 for a constant column
  T weight;
  T expansion_point;  // of Newton's quadratic model of -log w_ii
};

template <typename T>
struct Step {
  T value;
  T residual;  // the coordinate's KKT residual before the step
};

template <typename T>
CONCORD_RULE T larger(T a, T b) {
  return a > b ? a : b;
}

template <typename T>
CONCORD_RULE T smaller(T a, T b) {
  return a < b ? a : b;
}

template <typename T>
CONCORD_RULE T penalty_value(T size, T lam, const Rules& rules) {
  if (size == 0) return 0;  // lam may be infinite
  const T gamma = T(rules.gamma);
  if (rules.penalty == kL1) return lam * size;
  const T capped = smaller(size, gamma * lam);
  if (rules.penalty == kMcp) return lam * capped - capped * capped / (2 * gamma);
  const T beyond = larger(capped - lam, T(0));
  return lam * capped - beyond * beyond / (2 * (gamma - 1));
}

template <typename T>
CONCORD_RULE T penalty_slope(T size, T lam, const Rules& rules) {
  if (rules.penalty == kL1) return lam;
  const T gamma = T(rules.gamma);
  if (rules.penalty == kMcp) return larger(lam - size / gamma, T(0));
  return smaller(lam, larger(gamma * lam - size, T(0)) / (gamma - 1));
}

// The global minimiser over x >= 0 of curvature/2 * x^2 - z * x + penalty(x), for z >= 0.
template <typename T>
CONCORD_RULE T threshold_magnitude(T z, T curvature, T lam, const Rules& rules) {
  const T excess = larger(z - lam, T(0));
  if (rules.penalty == kL1) return excess / curvature;
  const T gamma = T(rules.gamma), unbiased = z / curvature;
  if (rules.penalty == kMcp) {
    if (curvature * gamma > 1) return smaller(excess / (curvature - 1 / gamma), unbiased);
    return z > lam * std::sqrt(curvature * gamma) ? unbiased : T(0);
  }
  const T soft = excess / curvature, concavity = 1 / (gamma - 1);
  if (curvature > concavity) {
    if (soft <= lam) return soft;
    return smaller((z - gamma * lam * concavity) / (curvature - concavity), unbiased);
  }
  // The middle piece is concave, so the minimum lies on one of the outer two.
  const T low = smaller(soft, lam), high = larger(unbiased, gamma * lam);
  const T at_low = (curvature * low / 2 - z) * low + penalty_value(low, lam, rules);
  const T at_high = (curvature * high / 2 - z) * high + penalty_value(high, lam, rules);
  return at_high < at_low ? high : low;
}

template <typename T>
CONCORD_RULE Step<T> penalised_step(T value, T gradient, T curvature, T lam, const Rules& rules) {
  if (rules.penalty == kL1 && value == 0 && std::fabs(gradient) <= lam) return {0, 0};
  const T z = curvature * value - gradient;
  const T residual =
      value == 0
          ? larger(std::fabs(gradient) - lam, T(0))
          : std::fabs(gradient + std::copysign(penalty_slope(std::fabs(value), lam, rules), value));
  return {std::copysign(threshold_magnitude(std::fabs(z), curvature, lam, rules), z), residual};
}

// forward is (Omega S)_ij and backward is (Omega S)_ji.
template <typename T>
CONCORD_RULE Step<T> edge_step(T value, T forward, T backward, const Node<T>& i, const Node<T>& j,
                               T lam, const Rules& rules) {
  const T gradient =
      (i.weight * (forward + j.shift * value) + j.weight * (backward + i.shift * value)) / 2;
  const T curvature = (i.weight * j.curvature + j.weight * i.curvature) / 2;
  const T damping = T(rules.penalty == kL1 ? kDamping : 1);
  return penalised_step(value, gradient, curvature * damping, lam, rules);
}

// The minimiser of curvature/2 * x^2 + rest * x - log x, in two forms so that neither sign cancels.
template <typename T>
CONCORD_RULE T log_barrier_root(T rest, T curvature) {
  const T root = std::sqrt(rest * rest + 4 * curvature);
  return rest > 0 ? 2 / (root + rest) : (root - rest) / (2 * curvature);
}

// product is (Omega S)_ii. quadratic is (Omega S Omega)_ii, which only SYMLASSO reads.
template <typename T>
CONCORD_RULE Step<T> diagonal_step(T value, T product, T quadratic, const Node<T>& node,
                                   const Rules& rules) {
  const T s = node.curvature, shifted_product = product + node.shift * value,
          rest = shifted_product - s * value;
  if (rules.diagonal == kConcord)
    return {log_barrier_root(rest, s), std::fabs(shifted_product - 1 / value)};
  if (rules.diagonal == kNewton) {
    const T inverse = 1 / node.expansion_point;
    const T gradient = shifted_product - 2 * inverse + value * inverse * inverse;
    return {value - gradient / (s + inverse * inverse), std::fabs(gradient)};
  }
  if (rules.diagonal == kSymlasso) {
    const T others =
        larger(quadratic + node.shift * value * value - value * (shifted_product + rest), T(0));
    return {(1 + std::sqrt(1 + 4 * s * others)) / (2 * s),
            std::fabs(s - (1 + others / value) / value) / 2};
  }
  return {value, 0};
}

// A node's share of the smooth part of the objective. quadratic includes the shift.
template <typename T>
CONCORD_RULE T node_objective(T value, T quadratic, const Node<T>& node, const Rules& rules) {
  if (rules.diagonal == kConcord) return quadratic / 2 - std::log(value);
  if (rules.diagonal == kSymlasso) return (quadratic / value - std::log(value)) / 2;
  if (rules.diagonal == kFrozen) return node.weight * quadratic / 2;
  const T ratio = value / node.expansion_point;
  return quadratic / 2 + ratio * (ratio / 2 - 2);
}

// Inserts a partner into a node's shortlist, which is sorted by falling score. Ties go to the lower
// index, so the list does not depend on the order of insertion. Empty entries hold partner -1.
template <typename T>
CONCORD_RULE void insert_candidate(T* scores, int64_t* partners, int64_t length, T score,
                                   int64_t partner) {
  int64_t index = length;
  while (index > 0 && (score > scores[index - 1] ||
                       (score == scores[index - 1] && partner < partners[index - 1]))) {
    if (index < length) {
      scores[index] = scores[index - 1];
      partners[index] = partners[index - 1];
    }
    --index;
  }
  if (index < length) {
    scores[index] = score;
    partners[index] = partner;
  }
}

}  // namespace concord
