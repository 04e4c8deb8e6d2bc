// The regulariser's gain, from the raw features to its value and its gradient.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "../problem/gram.h"
#include "early_stop.h"
#include "gain_gradient.h"
#include "gain_task.h"
#include "pair_scan.h"
#include "row_descent.h"
#include "standardize.h"

namespace concord {

template <typename T>
class Gain {
 public:
  // The task's unit columns and deviations must be filled in.
  Gain(GainTask& task, int threads)
      : task_(task),
        p_(task.p),
        threads_(threads),
        is_covariance_(p_ <= 2 * task.n && p_ <= kCachedCovariance),
        unit_(unit_rows()),
        correlation_(correlation()),
        omega_(p_),
        descent_(is_covariance_ ? correlation_ : unit_, is_covariance_, task.lam, threads),
        scan_(is_covariance_ ? correlation_ : unit_, is_covariance_, task.lam, threads),
        gradient_(unit_, gradient_scale(task.deviation, p_, task.nearly_constant), threads) {}

  void run() {
    start();
    task_.outcome = solve() ? kSolved : kUnfinished;
    task_.value = larger(point_.gain, 0.0) / p_, task_.sweeps = sweeps();
    write_omega();
    if (task_.outcome != kSolved || !task_.gradient || !task_.omega.count) return;
    if (!has_gradient_) update_gradient();
    gradient_.write(static_cast<T*>(task_.gradient));
  }

 private:
  // The largest residual on the diagonal of a useful start, as a share of lam. From the Omega of
  // another small batch it takes longer than from the identity.
  static constexpr double kNear = 0.1;
  static constexpr int64_t kCachedCovariance = 512;  // the most features whose S stays near a core
  // Below these, stopping early would save less time than the call itself takes.
  static constexpr int64_t kCheapWork = 2'000'000, kCheapSweeps = 60;
  // The state before a round.
  struct Before {
    Iterate<T> omega;
    double gain;
    bool has_gradient;
  };
  GainTask& task_;
  const int64_t p_;
  const int threads_;
  const bool is_covariance_;  // an update then costs p, and otherwise 2 n
  const NodeRows<T> unit_, correlation_;
  Iterate<T> omega_;
  RowDescent<T> descent_;
  PairScan<T> scan_;
  GainGradient<T> gradient_;
  std::optional<EdgeRows<T>> edges_;
  typename RowDescent<T>::Evaluation point_{};
  bool has_gradient_ = false;  // for the present omega

  NodeRows<T> unit_rows() const {
    NodeRows<T> rows(p_, task_.n);
    rows.read_transposed(static_cast<const T*>(task_.unit), threads_);
    return rows;
  }

  NodeRows<T> correlation() const {
    if (!is_covariance_) return {0, 0};
    const Buffer<T> square = allocate<T>(p_ * p_);
    Gram<T> gram(square.get(), p_, threads_);
    gram.add(static_cast<const T*>(task_.unit), task_.n, {p_, 1}, true);
    mirror(square.get(), p_, threads_);
    NodeRows<T> rows(p_, p_);
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t i = 0; i < p_; ++i) {
      std::fill(std::copy_n(square.get() + i * p_, p_, rows[i]), rows[i] + rows.width(), T(0));
      rows[i][i] = is_varying(i);
    }
    return rows;
  }

  bool is_varying(int64_t i) const { return task_.deviation[i] > 0; }

  void evaluate() {
    omega_.drop_idle_pairs();
    point_ = descent_.evaluate(omega_, edges_.emplace(omega_));
    has_gradient_ = false;
  }

  double update_gradient() {
    has_gradient_ = true;
    return gradient_.update(omega_, *edges_, is_covariance_ ? nullptr : &descent_.state());
  }

  // Takes the given start, if it is near.
  void start() {
    const SparseOmega& given = task_.start;
    if (const T* values = static_cast<const T*>(given.values)) {
      for (int32_t i = 0; i < p_; ++i)
        if (is_varying(i)) omega_.diagonal[i] = {i, i, values[i], values[i]};
      for (int64_t k = 0; k < given.count; ++k) {
        const auto i = int32_t(given.first[k]), j = int32_t(given.second[k]);
        if (is_varying(i) && is_varying(j))
          omega_.pairs.push_back({i, j, values[p_ + k], values[p_ + k]});
      }
      evaluate();
      task_.was_warm = point_.gain > 0 && point_.diagonal_residual <= kNear * task_.lam;
      if (task_.was_warm) return;
      omega_ = Iterate<T>(p_);
    }
    evaluate();
  }

  int64_t sweeps() const { return descent_.sweeps(); }

  // Alternates scans and sweeps. Returns false if it has to give up.
  bool solve() {
    const double tol = task_.residual = task_.was_warm ? task_.warm_tol : task_.tol;
    for (int64_t scans = 1;; ++scans) {
      const Scanned<T> scanned = scan_.run(omega_, descent_.state(), shortlist_length());
      if (!std::isfinite(point_.gain)) return false;
      if (larger(scanned.residual, point_.diagonal_residual) <= tol) return true;
      const int64_t count = sweeps_of_round(sweeps());
      if (!can_afford(scans, count, omega_.pairs.size() + scanned.candidates.size())) return false;
      const Before before{omega_, point_.gain, has_gradient_};
      omega_.add(scanned.candidates);
      const double residual = descent_.run(omega_, count, tol / 2);
      evaluate();
      if (may_stop_early() && has_settled(before, residual, scanned.left_out)) {
        task_.residual = larger(residual, tol);
        return true;
      }
    }
  }

  // A scan of many features is dear, so it takes in more. Denser graphs get longer lists too.
  int64_t shortlist_length() const {
    const int64_t least = std::clamp<int64_t>(p_ / 32, 24, 48);
    return std::clamp<int64_t>(omega_.pairs.size() / p_, least, 128);
  }

  bool can_afford(int64_t scans, int64_t count, int64_t pairs) const {
    const int64_t work =
        scans * scan_.work() + descent_.work() + count * descent_.work_per_sweep(pairs);
    return pairs <= task_.omega.count && work <= task_.max_work && sweeps() < task_.max_sweeps;
  }

  bool may_stop_early() const {
    const bool is_cheap = descent_.work() < kCheapWork && sweeps() < kCheapSweeps;
    return task_.may_stop_early && !task_.was_warm && !is_cheap;
  }

  bool has_settled(const Before& before, double residual, int64_t left_out) {
    const double change = std::fabs(1 - before.gain / point_.gain);
    if (!has_value_settled(change, residual / task_.lam, left_out)) return false;
    if (!before.has_gradient) gradient_.update(before.omega, EdgeRows<T>(before.omega), nullptr);
    return has_gradient_settled(update_gradient(), sweeps());
  }

  void write_omega() {
    SparseOmega& out = task_.omega;
    T* values = static_cast<T*>(out.values);
    for (int64_t i = 0; i < p_; ++i) values[i] = omega_.diagonal[i].value;
    out.count = 0;
    for (const Entry<T>& pair : omega_.pairs) {
      if (pair.value == 0) continue;
      out.first[out.count] = pair.i, out.second[out.count] = pair.j;
      values[p_ + out.count++] = pair.value;
    }
  }
};

template <typename T>
void gain(GainTask& task, int threads) {
  if (task.n * task.p <= kParallelWork / 4) threads = 1;
  task.outcome = kNotFinite, task.was_warm = false;
  if (standardize(static_cast<const T*>(task.features), task.n, task.p, static_cast<T*>(task.unit),
                  task.deviation, threads))
    Gain<T>(task, threads).run();
}

}  // namespace concord
