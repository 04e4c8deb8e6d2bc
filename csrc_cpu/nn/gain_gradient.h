// The gradient of the gain for the features, and how far it moves from one Omega to the next.
//
// With the minimiser held fixed, it is -Omega^2 times the unit columns. Standardising then removes
// each column's radial component, which would only rescale it.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "iterate.h"

namespace concord {

template <typename T>
class GainGradient {
 public:
  // scale is the factor on each node's gradient.
  GainGradient(const NodeRows<T>& unit, std::vector<double> scale, int threads)
      : unit_(unit),
        p_(unit.nodes()),
        width_(unit.width()),
        threads_(threads),
        scale_(std::move(scale)),
        latest_(p_, unit.columns()),
        earlier_(p_, unit.columns()),
        residuals_(p_, unit.columns()) {}

  // Returns the distance from the gradient of the last call, as a share of this one's length.
  // residuals is Omega times the unit columns, or null if that is not at hand.
  double update(const Iterate<T>& omega, const EdgeRows<T>& edges, const NodeRows<T>* residuals) {
    if (!residuals) {
      edges.multiply(unit_, residuals_, threads_);
#pragma omp parallel for num_threads(threads_) schedule(static)
      for (int64_t i = 0; i < p_; ++i)
        axpy(residuals_[i], omega.diagonal[i].value, unit_[i], width_);
      residuals = &residuals_;
    }
    std::swap(latest_, earlier_);
    edges.multiply(*residuals, latest_, threads_);
    std::vector<double> squares(p_), changes(p_);
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t i = 0; i < p_; ++i) {
      T* row = latest_[i];
      if (edges.begin(i) != edges.end(i)) {  // an isolated node's is exactly zero
        axpy(row, omega.diagonal[i].value, (*residuals)[i], width_);
        axpy(row, -dot(row, unit_[i], width_), unit_[i], width_);
      }
      squares[i] = dot(row, row, width_);
      if (!has_earlier_) continue;
      axpy(earlier_[i], T(-1), row, width_);
      changes[i] = dot(earlier_[i], earlier_[i], width_);
    }
    if (!std::exchange(has_earlier_, true)) return std::numeric_limits<double>::infinity();
    const double largest = *std::max_element(scale_.begin(), scale_.end());
    double square = 0, change = 0;
    for (int64_t i = 0; i < p_; ++i) {
      const double weight = scale_[i] / largest * (scale_[i] / largest);
      square += weight * squares[i], change += weight * changes[i];
    }
    return change == 0 ? 0 : std::sqrt(change / square);
  }

  // Writes the latest gradient of the gain divided by p, as an (n, p) matrix.
  void write(T* out) const {
    std::vector<double> factor = scale_;
    for (double& one : factor) one /= -std::sqrt(double(unit_.columns())) * p_;
    latest_.write_transposed(factor.data(), out, threads_);
  }

 private:
  const NodeRows<T>& unit_;
  const int64_t p_, width_;
  const int threads_;
  const std::vector<double> scale_;
  NodeRows<T> latest_, earlier_, residuals_;
  bool has_earlier_ = false;
};

}  // namespace concord
