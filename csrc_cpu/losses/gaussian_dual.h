// The graphical lasso by block ascent on its dual: the largest log det W within lam of S.
//
// A column of W is W times that variable's lasso coefficients, so a sweep costs p for each edge and
// needs no inverse. S has a unit diagonal. The coefficients lie in the rows of `theta`, and its
// diagonal takes the residual variances.
#pragma once

#include <algorithm>
#include <vector>

#include "../base/operands.h"
#include "small_lasso.h"

namespace concord {

class DualAscent {
 public:
  explicit DualAscent(const Gaussian& task) : t_(task), p_(task.p), column_(p_) {}

  // Returns the largest change in W, or infinity if W would cease to be positive definite.
  double run(int64_t begin, int64_t end) {
    double largest = 0;
    for (stale_ = begin; stale_ < end; stale_ = next_) {
      for (next_ = stale_; next_ < std::min(stale_ + kBand, end); ++next_) {
        if (!solve(next_, t_.negligible) && !solve(next_, kRounding)) return INFINITY;
        largest = larger(largest, store(next_));
      }
      for (int64_t k = 0; k < p_; ++k) symmetrise(k);
    }
    return largest;
  }

 private:
  static constexpr int64_t kBand = 16;
  static constexpr size_t kViolatorsToAdd = 12;
  static constexpr int kMaxRounds = 50;
  static constexpr double kRounding = 1e-15;
  const Gaussian& t_;
  const int64_t p_;
  int64_t stale_ = 0, next_ = 0;  // rows [stale_, next_) are not yet copied to their columns
  SmallLasso lasso_;
  std::vector<double> column_;
  std::vector<int64_t> active_;
  std::vector<std::pair<double, int64_t>> violators_;

  double* row(int64_t k) const { return t_.inverse + k * p_; }

  // Copies the new rows' entries into row k. Writing whole columns would miss the cache each time.
  void symmetrise(int64_t k) {
    for (int64_t j = stale_; j < next_; ++j) row(k)[j] = row(j)[k];
  }

  bool solve(int64_t j, double tol) {
    double* beta = t_.theta + j * p_;
    active_.clear();
    beta[j] = 0;
    for (int64_t k = 0; k < p_; ++k)
      if (beta[k] != 0) active_.push_back(k);
    for (int round = 0; round < kMaxRounds; ++round) {
      solve_on_active(j, tol);
      multiply(beta);
      if (!add_violators(j, tol)) break;
    }
    double variance = 1;
    for (const int64_t k : active_) variance -= beta[k] * column_[k];
    // An inexact solve can make W singular, so the residual variance must be well above tol.
    return (beta[j] = variance) > (tol > kRounding ? 10 * tol : 0);
  }

  void solve_on_active(int64_t j, double tol) {
    const size_t size = active_.size();
    lasso_.resize(size);
    for (size_t a = 0; a < size; ++a) {
      const int64_t k = active_[a], at = j * p_ + k;
      symmetrise(k);
      for (size_t b = 0; b <= a; ++b)
        lasso_.block[a * size + b] = lasso_.block[b * size + a] = row(k)[active_[b]];
      lasso_.target[a] = t_.covariance[at], lasso_.lam[a] = t_.lam[at];
      lasso_.values[a] = t_.theta[at];
    }
    lasso_.solve(tol);
    for (size_t a = 0; a < size; ++a) t_.theta[j * p_ + active_[a]] = lasso_.values[a];
    const auto is_zero = [&](int64_t k) { return t_.theta[j * p_ + k] == 0; };
    active_.erase(std::remove_if(active_.begin(), active_.end(), is_zero), active_.end());
  }

  void multiply(const double* beta) {
    double* __restrict out = column_.data();
    std::fill_n(out, p_, 0.0);
    size_t a = 0;
    for (; a + 4 <= active_.size(); a += 4) {
      const int64_t* k = &active_[a];
      const double *r0 = row(k[0]), *r1 = row(k[1]), *r2 = row(k[2]), *r3 = row(k[3]);
      const double b0 = beta[k[0]], b1 = beta[k[1]], b2 = beta[k[2]], b3 = beta[k[3]];
#pragma omp simd
      for (int64_t c = 0; c < p_; ++c) out[c] += b0 * r0[c] + b1 * r1[c] + b2 * r2[c] + b3 * r3[c];
    }
    for (; a < active_.size(); ++a) axpy(out, beta[active_[a]], row(active_[a]), p_);
  }

  bool add_violators(int64_t j, double tol) {
    const double *s = t_.covariance + j * p_, *lam = t_.lam + j * p_, *beta = t_.theta + j * p_;
    violators_.clear();
    for (int64_t k = 0; k < p_; ++k) {
      const double excess = std::fabs(column_[k] - s[k]) - lam[k];
      if (excess > tol && k != j && beta[k] == 0) violators_.emplace_back(-excess, k);
    }
    const size_t count = std::min(violators_.size(), std::max(kViolatorsToAdd, active_.size()));
    std::partial_sort(violators_.begin(), violators_.begin() + count, violators_.end());
    for (size_t k = 0; k < count; ++k) active_.push_back(violators_[k].second);
    std::sort(active_.begin(), active_.end());
    return count > 0;
  }

  double store(int64_t j) {
    symmetrise(j);
    column_[j] = 1;
    const double *s = t_.covariance + j * p_, *lam = t_.lam + j * p_, *beta = t_.theta + j * p_;
    const double overshoot = t_.relaxation - 1;
    double largest = 0, *own = row(j);
#pragma omp simd reduction(max : largest)
    for (int64_t k = 0; k < p_; ++k) {
      const double exact = column_[k], change = exact - own[k];
      const double low = smaller(s[k] - lam[k], exact), high = larger(s[k] + lam[k], exact);
      largest = larger(largest, std::fabs(change));
      own[k] = beta[k] == 0 ? smaller(larger(exact + overshoot * change, low), high) : exact;
    }
    for (int64_t k = stale_; k < j; ++k) row(k)[j] = own[k];
    return largest;
  }
};

}  // namespace concord
