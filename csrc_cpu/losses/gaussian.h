// The graphical lasso by primal block coordinate descent, a column at a time.
//
// Each step is exact in the diagonal entry, so Theta stays positive definite however loosely the
// column's lasso is solved. Its inverse W is kept current, which makes that lasso a small one.
#pragma once

#include <algorithm>
#include <vector>

#include "../base/operands.h"
#include "../base/vectors.h"
#include "deferred.h"

namespace concord {

class ColumnDescent {
 public:
  ColumnDescent(const Gaussian& task, int threads)
      : t_(task), p_(task.p), inverse_(task.inverse, p_, threads), old_(p_), solved_(p_) {}

  void run(int64_t begin, int64_t end) {
    for (int64_t j = begin; j < end; ++j) update(j);
    inverse_.flush();
  }

 private:
  static constexpr size_t kViolatorsToAdd = 24;
  static constexpr int kMaxPasses = 100;
  const Gaussian& t_;
  const int64_t p_;
  DeferredMatrix inverse_;
  std::vector<double> old_, solved_, block_, gradient_, values_, changes_;
  std::vector<int64_t> active_;
  std::vector<std::pair<double, int64_t>> violators_;

  void update(int64_t j) {
    double* theta = t_.theta + j * p_;
    const double s = t_.covariance[j * p_ + j], one = 1;
    std::fill(old_.begin(), old_.end(), 0.0);
    inverse_.add_rows(&j, &one, 1, old_.data());
    const double pivot = old_[j];
    // With A the inverse of Theta without row and column j, solved = A theta_j.
    for (int64_t k = 0; k < p_; ++k) solved_[k] = -old_[k] / pivot;
    const double residual = std::max(choose_active(j, s), std::fabs(s - pivot));
    if (residual <= t_.negligible) return;
    inverse_.add(old_.data(), -1 / pivot);  // the inverse is now A
    solve_lasso(j, s, residual);
    changes_.resize(active_.size());
    for (size_t a = 0; a < active_.size(); ++a) {
      const int64_t k = active_[a];
      changes_[a] = values_[a] - theta[k];
      theta[k] = t_.theta[k * p_ + j] = values_[a];
    }
    inverse_.add_rows(active_.data(), changes_.data(), active_.size(), solved_.data());
    solved_[j] = 0;
    theta[j] = 1 / s + dot(theta, solved_.data(), p_);
    solved_[j] = -1;
    inverse_.add(solved_.data(), s);
  }

  // Activates the column's edges and its worst violators, and returns its KKT residual.
  double choose_active(int64_t j, double s) {
    const double *theta = t_.theta + j * p_, *lam = t_.lam + j * p_, *row = t_.covariance + j * p_;
    double worst = 0;
    active_.clear();
    violators_.clear();
    for (int64_t k = 0; k < p_; ++k) {
      if (k == j) continue;
      const double g = row[k] + s * solved_[k];
      const double violation =
          theta[k] ? std::fabs(g + std::copysign(lam[k], theta[k])) : std::fabs(g) - lam[k];
      worst = larger(worst, violation);
      if (theta[k])
        active_.push_back(k);
      else if (violation > 0)
        violators_.emplace_back(-violation, k);
    }
    const size_t count = std::min(violators_.size(), std::max(kViolatorsToAdd, active_.size()));
    std::partial_sort(violators_.begin(), violators_.begin() + count, violators_.end());
    for (size_t k = 0; k < count; ++k) active_.push_back(violators_[k].second);
    return worst;
  }

  void solve_lasso(int64_t j, double s, double residual) {
    const size_t size = active_.size();
    block_.resize(size * size), gradient_.resize(size), values_.resize(size);
    inverse_.block(active_.data(), size, block_.data());
    for (double& entry : block_) entry *= s;
    for (size_t a = 0; a < size; ++a) {
      const int64_t k = active_[a];
      gradient_[a] = t_.covariance[j * p_ + k] + s * solved_[k];
      values_[a] = t_.theta[j * p_ + k];
    }
    const Rules l1{kL1, kFrozen, 0};
    for (int pass = 0; pass < kMaxPasses; ++pass) {
      double worst = 0;
      for (size_t a = 0; a < size; ++a) {
        const Step<double> step = penalised_step(values_[a], gradient_[a], block_[a * size + a],
                                                 t_.lam[j * p_ + active_[a]], l1);
        worst = larger(worst, step.residual);
        if (step.value == values_[a]) continue;
        axpy(gradient_.data(), step.value - values_[a], &block_[a * size], size);
        values_[a] = step.value;
      }
      if (worst <= 0.05 * residual) break;
    }
  }
};

}  // namespace concord
