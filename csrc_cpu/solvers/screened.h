// A small problem on all its pairs. It alternates scans and solves like the working-set loop in
// Python, whose own overhead would outweigh the arithmetic at this size.
#pragma once

#include <algorithm>
#include <functional>
#include <iterator>
#include <vector>

#include "../problem/products.h"
#include "descent.h"
#include "shuffled.h"

namespace concord {

// Needs the covariance form and the complete pattern.
template <typename T>
class ScreenedDescent {
 public:
  ScreenedDescent(const Rows& rows, const Descent& task, int64_t problem)
      : task_(task),
        p_(rows.p),
        pairs_(p_ * (p_ - 1) / 2),
        rows_{static_cast<const T*>(rows.basis) + problem * p_ * p_, p_, p_, p_, 1, rows.is_double},
        diagonal_(static_cast<T*>(task.values) + problem * p_),
        edges_(static_cast<T*>(task.values) + rows.nodes + problem * pairs_),
        lam_(static_cast<const T*>(task.lam) + problem * pairs_),
        table_(static_cast<const T*>(task.nodes) + 4 * problem * p_),
        product_(p_ * p_),
        violation_(pairs_, -1) {}

  void run(int64_t max_work, int64_t& sweeps, double& residual) {
    select_working_set(0);
    for (sweeps = 0, residual = 0;;) {
      const double outside = scan();
      if (sweeps > 0 && larger(outside, residual) <= task_.tol) return;
      if (sweeps >= task_.max_sweeps || max_work <= 0 || !(residual < kDiverged)) {
        residual = larger(outside, residual);
        return;
      }
      select_working_set(cutoff());
      Descent part = task_;
      part.values = values_.data(), part.lam = lams_.data(), part.nodes = table_;
      part.tol = larger(task_.tol, kInnerTolRatio * outside), part.max_sweeps -= sweeps;
      part.seed += sweeps;
      const auto solve = [&](auto&& descent) {
        descent.run(max_work, part.sweeps, residual);
        sweeps += part.sweeps, max_work -= part.sweeps * descent.work_per_sweep();
      };
      // For a few sweeps over such short rows, updating whole rows is faster than gathering blocks.
      if (source_.size() > kFewestToShuffle && ShuffledDescent<T>::supports(rows_, part))
        solve(ShuffledDescent<T>(rows_, active(), part, 0, /* block_bytes */ 0, 1));
      else
        solve(CoordinateDescent<T>(rows_, active(), {}, part, 0, task_.block_bytes, 1));
      std::copy_n(values_.data(), p_, diagonal_);
      for (size_t k = 0; k < source_.size(); ++k) edges_[source_[k]] = values_[p_ + k];
    }
  }

 private:
  static constexpr double kInnerTolRatio = 0.1, kScreeningRatio = 0.97;
  static constexpr int64_t kAddedPerNode = 8;
  // With fewer pairs, a fixed order with Anderson extrapolation is faster.
  static constexpr size_t kFewestToShuffle = 500;
  const Descent& task_;
  const int64_t p_, pairs_;
  const Rows rows_;
  T *diagonal_, *edges_;
  const T *lam_, *table_;
  std::vector<T> product_, violation_, values_, lams_;
  std::vector<int64_t> first_, second_, source_;

  Edges active() const { return {first_.data(), second_.data(), int64_t(source_.size())}; }

  // The working set: the edges, and the pairs whose violation is above the cutoff.
  void select_working_set(T cutoff) {
    values_.assign(diagonal_, diagonal_ + p_);
    lams_.clear(), first_.clear(), second_.clear(), source_.clear();
    for (int64_t i = 0, k = 0; i < p_; ++i)
      for (int64_t j = i + 1; j < p_; ++j, ++k) {
        if (edges_[k] == 0 && !(violation_[k] > cutoff)) continue;
        values_.push_back(edges_[k]), lams_.push_back(lam_[k]);
        first_.push_back(i), second_.push_back(j), source_.push_back(k);
      }
  }

  // Scores the pairs at zero by |G_ij| - kScreeningRatio * lam. Returns their largest |G_ij| - lam.
  double scan() {
    multiply(rows_, active(), values_.data(), product_.data(), 1);
    for (int64_t i = 0; i < p_; ++i) {
      const T half = (task_.rules.diagonal == kSymlasso ? 1 / diagonal_[i] : table_[4 * i + 2]) / 2;
      for (int64_t j = 0; j < p_; ++j) product_[i * p_ + j] *= half;
    }
    T worst = 0;
    for (int64_t i = 0, k = 0; i < p_; ++i)
      for (int64_t j = i + 1; j < p_; ++j, ++k) {
        const T size = std::fabs(product_[i * p_ + j] + product_[j * p_ + i]) * (edges_[k] == 0);
        violation_[k] = size - T(kScreeningRatio) * lam_[k];
        worst = larger(worst, size - lam_[k]);
      }
    return worst;
  }

  T cutoff() const {
    std::vector<T> scores;
    std::copy_if(violation_.begin(), violation_.end(), std::back_inserter(scores),
                 [](T v) { return v > 0; });
    const size_t capacity = std::max<size_t>(kAddedPerNode * p_, source_.size() / 2);
    if (scores.size() <= capacity) return 0;
    std::nth_element(scores.begin(), scores.begin() + capacity, scores.end(), std::greater<T>());
    return std::nextafter(scores[capacity], T(0));  // so that ties get in
  }
};

}  // namespace concord
