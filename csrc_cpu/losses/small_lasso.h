// A lasso on a dense block: x'Ax / 2 - b'x + the sum of lam |x|.
#pragma once

#include <vector>

#include "../base/cholesky.h"
#include "../base/rules.h"

namespace concord {

class SmallLasso {
 public:
  std::vector<double> block, target, lam, values;

  void resize(size_t size) {
    block.resize(size * size), target.resize(size), lam.resize(size), values.resize(size);
  }

  // Coordinate passes find the signs. If they are slow, Newton steps with those signs follow.
  void solve(double tol) {
    const int64_t size = values.size();
    gradient_.resize(size);
    for (int64_t a = 0; a < size; ++a) gradient_[a] = -target[a];
    for (int64_t a = 0; a < size; ++a)
      if (values[a] != 0) axpy(gradient_.data(), values[a], &block[a * size], size);
    for (int round = 0; round < kMaxRounds; ++round) {
      const double first = pass();
      if (first <= tol) return;
      for (int64_t done = 1, budget = 4 + size / 8; done < budget; ++done) {
        const double worst = pass();
        if (worst <= tol) return;
        if (done > 1 && worst * std::pow(worst / first, double(budget) / done) > tol) break;
      }
      for (int64_t k = 0; k < size && truncated_newton_step(); ++k) continue;
    }
  }

 private:
  static constexpr int kMaxRounds = 30;
  std::vector<double> gradient_, factor_, step_;
  std::vector<int64_t> support_;

  void move(int64_t a, double value) {
    const int64_t size = values.size();
    if (value != values[a]) axpy(gradient_.data(), value - values[a], &block[a * size], size);
    values[a] = value;
  }

  double pass() {
    double worst = 0;
    for (size_t a = 0, size = values.size(); a < size; ++a) {
      const Step<double> step =
          penalised_step(values[a], gradient_[a], block[a * size + a], lam[a], {kL1, kFrozen, 0});
      worst = larger(worst, step.residual);
      move(a, step.value);
    }
    return worst;
  }

  // Takes a Newton step on the support. Returns true if a penalised value reached zero first.
  bool truncated_newton_step() {
    support_.clear();
    for (size_t a = 0; a < values.size(); ++a)
      if (values[a] != 0) support_.push_back(a);
    const int64_t count = support_.size();
    factor_.resize(count * count), step_.resize(count);
    for (int64_t r = 0; r < count; ++r) {
      const int64_t a = support_[r];
      step_[r] = -gradient_[a] - std::copysign(lam[a], values[a]);
    }
    if (!factorise_submatrix(block.data(), values.size(), support_.data(), count, factor_.data()))
      return false;
    solve_with_factor(factor_.data(), count, step_.data());
    double length = 1;
    int64_t blocked = -1;
    for (int64_t r = 0; r < count; ++r) {
      const double to_zero = -values[support_[r]] / step_[r];
      if (lam[support_[r]] > 0 && to_zero > 0 && to_zero < length) length = to_zero, blocked = r;
    }
    for (int64_t r = 0; r < count; ++r)
      move(support_[r], r == blocked ? 0 : values[support_[r]] + length * step_[r]);
    return blocked >= 0;
  }
};

}  // namespace concord
