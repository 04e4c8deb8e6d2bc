// When the gain is accurate enough for training: its value within 0.1%, and the cosine of its
// gradient above 0.999, which is a distance of 4.5% of the gradient's length.
//
// A duality gap would certify only the value, and much later. So the rule watches both quantities.
// Each round adds the violators among all pairs, and sweeps half as often as all the rounds before
// it. If an error falls at least as fast as 1 / sweeps, at most twice a round's change remains.
#pragma once

#include <algorithm>
#include <cstdint>

namespace concord {

inline int64_t sweeps_of_round(int64_t sweeps_so_far) {
  return std::max<int64_t>(4, sweeps_so_far / 2);
}

// change is the round's share of the value. residual is the largest KKT residual in its last sweep,
// as a share of lam, and left_out counts the violators that it did not take in.
inline bool has_value_settled(double change, double residual, int64_t left_out) {
  return change <= 5e-4 && residual <= 0.05 && left_out == 0;
}

// A problem that has needed many sweeps has flat directions, along which the gradient drifts long
// after the value has settled. It must come closer to a standstill.
inline bool has_gradient_settled(double change, int64_t sweeps) {
  return change <= std::clamp(0.5 / sweeps, 0.004, 0.022);
}

}  // namespace concord
