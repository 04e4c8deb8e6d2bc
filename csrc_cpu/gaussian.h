// The graphical lasso by primal block coordinate descent, a column at a time.
//
// Each step is exact in the diagonal entry, so Theta stays positive definite however loosely the
// column's lasso is solved. Its inverse W is kept current, which makes that lasso a small one.
#pragma once

#include <algorithm>
#include <vector>

#include "operands.h"
#include "vectors.h"

namespace concord {

class ColumnDescent {
 public:
  ColumnDescent(const Gaussian& task, int threads)
      : t_(task),
        p_(task.p),
        threads_(p_ * p_ > kParallelWork ? threads : 1),
        old_(p_),
        solved_(p_) {}

  void update(int64_t j) {
    double* theta = t_.theta + j * p_;
    const double s = t_.covariance[j * p_ + j];
    std::copy_n(t_.inverse + j * p_, p_, old_.data());
    const double pivot = old_[j];
    // With A the inverse of Theta without row and column j, solved = A theta_j.
    for (int64_t k = 0; k < p_; ++k) solved_[k] = -old_[k] / pivot;
    const double residual = std::max(choose_active(j, s), std::fabs(s - pivot));
    if (residual <= t_.negligible) return;
    solve_lasso(j, s, residual);
    double along = 0;
    for (size_t a = 0; a < active_.size(); ++a) {
      const int64_t k = active_[a];
      const double change = values_[a] - theta[k];
      if (change == 0) continue;
      axpy(solved_.data(), change, t_.inverse + k * p_, p_);
      along += change * old_[k];
      theta[k] = t_.theta[k * p_ + j] = values_[a];
    }
    axpy(solved_.data(), -along / pivot, old_.data(), p_);
    solved_[j] = 0;
    theta[j] = 1 / s + dot(theta, solved_.data(), p_);
    solved_[j] = -1;
    update_inverse(s, pivot);
  }

 private:
  static constexpr size_t kNewcomers = 24;
  static constexpr int kMaxPasses = 100;
  const Gaussian& t_;
  const int64_t p_;
  const int threads_;
  std::vector<double> old_, solved_, block_, gradient_, values_;
  std::vector<int64_t> active_;
  std::vector<std::pair<double, int64_t>> violators_;

  // The column's edges and its worst violators. Returns its KKT residual.
  double choose_active(int64_t j, double s) {
    const double *theta = t_.theta + j * p_, *lam = t_.lam + j * p_, *row = t_.covariance + j * p_;
    double worst = 0;
    active_.clear();
    violators_.clear();
    for (int64_t k = 0; k < p_; ++k) {
      if (k == j) continue;
      const double g = row[k] + s * solved_[k];
      const double off =
          theta[k] ? std::fabs(g + std::copysign(lam[k], theta[k])) : std::fabs(g) - lam[k];
      worst = larger(worst, off);
      if (theta[k])
        active_.push_back(k);
      else if (off > 0)
        violators_.emplace_back(-off, k);
    }
    const size_t count = std::min(violators_.size(), std::max(kNewcomers, active_.size()));
    std::partial_sort(violators_.begin(), violators_.begin() + count, violators_.end());
    for (size_t k = 0; k < count; ++k) active_.push_back(violators_[k].second);
    return worst;
  }

  void solve_lasso(int64_t j, double s, double residual) {
    const size_t size = active_.size();
    block_.resize(size * size), gradient_.resize(size), values_.resize(size);
    for (size_t a = 0; a < size; ++a) {
      const int64_t k = active_[a];
      const double *row = t_.inverse + k * p_, share = old_[k] / old_[j];
      for (size_t b = 0; b < size; ++b)
        block_[a * size + b] = s * (row[active_[b]] - share * old_[active_[b]]);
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

  // W - w w' / pivot + s u u', where u is solved with -1 in place j.
  void update_inverse(double s, double pivot) {
    const double* __restrict w = old_.data(), * __restrict u = solved_.data();
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t r = 0; r < p_; ++r) {
      double* __restrict row = t_.inverse + r * p_;
      const double out = w[r] / pivot, in = s * u[r];
#pragma omp simd
      for (int64_t c = 0; c < p_; ++c) row[c] += in * u[c] - out * w[c];
    }
  }
};

}  // namespace concord
