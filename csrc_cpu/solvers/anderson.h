// Anderson extrapolation: the affine combination of the last iterates with the smallest mean step.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "../base/vectors.h"

namespace concord {

class Anderson {
 public:
  static constexpr int kDepth = 5;

  explicit Anderson(int64_t size) : size_(size), steps_(kDepth * size), last_(size) {}

  void restart(const double* values) {
    std::copy_n(values, size_, last_.data());
    count_ = 0;
  }

  // Returns true when there are enough steps to extrapolate from.
  bool record(const double* values) {
    double* step = steps_.data() + count_++ * size_;
    for (int64_t k = 0; k < size_; ++k) {
      step[k] = values[k] - last_[k];
      last_[k] = values[k];
    }
    return count_ == kDepth;
  }

  const double* last() const { return last_.data(); }

  // Moves values, which equal last(), to the extrapolated point, if there is one.
  bool extrapolate(double* values) const {
    double gram[kDepth][kDepth], weights[kDepth], total = 0;
    for (int a = 0; a < kDepth; ++a) {
      for (int b = 0; b <= a; ++b)
        gram[a][b] = gram[b][a] = dot(&steps_[a * size_], &steps_[b * size_], size_);
      gram[a][a] *= 1 + 1e-10;
      weights[a] = 1;
    }
    for (int a = 0; a < kDepth; ++a) {
      if (!(gram[a][a] > 0)) return false;
      for (int b = 0; b < kDepth; ++b) {
        if (b == a) continue;
        const double factor = gram[b][a] / gram[a][a];
        for (int c = a; c < kDepth; ++c) gram[b][c] -= factor * gram[a][c];
        weights[b] -= factor * weights[a];
      }
    }
    for (int a = 0; a < kDepth; ++a) total += weights[a] /= gram[a][a];
    if (!std::isfinite(1 / total)) return false;
    double earlier = 0;
    for (int a = 1; a < kDepth; ++a) {
      earlier += weights[a - 1] / total;
      axpy(values, -earlier, &steps_[a * size_], size_);
    }
    return true;
  }

 private:
  int64_t size_;
  int count_ = 0;
  std::vector<double> steps_, last_;
};

}  // namespace concord
