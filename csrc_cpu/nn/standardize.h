// Standardises the features, and gives the factor that this puts on each one's gradient.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <vector>

namespace concord {

// Centres the columns and scales them to length 1, or to zeros where they are constant. Returns
// false if a value is not finite, or is too large or too small to scale.
template <typename T>
bool standardize(const T* features, int64_t n, int64_t p, T* unit, double* deviation, int threads) {
  constexpr int64_t kStrip = 64;
  bool is_finite = true;
#pragma omp parallel for num_threads(threads) schedule(static) reduction(&& : is_finite)
  for (int64_t left = 0; left < p; left += kStrip) {
    const int64_t width = std::min(kStrip, p - left);
    // Subtracting the first row is exact for a constant column.
    const T* origin = features + left;
    const auto shifted = [&](int64_t k, int64_t c) {
      return double(origin[k * p + c]) - origin[c];
    };
    double mean[kStrip] = {}, largest[kStrip] = {}, squares[kStrip] = {}, factor[kStrip];
    for (int64_t k = 0; k < n; ++k)
#pragma omp simd
      for (int64_t c = 0; c < width; ++c) {
        const double size = std::fabs(shifted(k, c));
        mean[c] += shifted(k, c);
        largest[c] = size > largest[c] ? size : largest[c];
      }
    // Dividing by the largest value keeps the squares in range.
    for (int64_t c = 0; c < width; ++c) mean[c] /= n, factor[c] = largest[c] ? 1 / largest[c] : 0;
    for (int64_t k = 0; k < n; ++k)
#pragma omp simd
      for (int64_t c = 0; c < width; ++c) {
        const double centred = (shifted(k, c) - mean[c]) * factor[c];
        squares[c] += centred * centred;
      }
    for (int64_t c = 0; c < width; ++c) {
      deviation[left + c] = std::sqrt(squares[c] / n) * largest[c];
      if (largest[c]) factor[c] /= std::sqrt(squares[c]);
      is_finite = is_finite && std::isfinite(deviation[left + c]) && std::isfinite(factor[c]);
    }
    for (int64_t k = 0; k < n; ++k)
#pragma omp simd
      for (int64_t c = 0; c < width; ++c)
        unit[k * p + left + c] = T((shifted(k, c) - mean[c]) * factor[c]);
  }
  return is_finite;
}

// One over each deviation, fading to 0 for nearly constant features, like gradient_scale in
// concord_torch/nn/_activations.py.
inline std::vector<double> gradient_scale(const double* deviation, int64_t p,
                                          double nearly_constant) {
  std::vector<double> scale(deviation, deviation + p);
  const auto quartile = scale.begin() + (p - std::count(scale.begin(), scale.end(), 0.0)) / 4;
  std::nth_element(scale.begin(), quartile, scale.end(), std::greater<double>());
  const double faded_below = nearly_constant * *quartile;
  for (int64_t i = 0; i < p; ++i) {
    if (!(scale[i] = deviation[i])) continue;
    const double share = std::min(deviation[i] / faded_below, 1.0);
    scale[i] = share * share * share * share / deviation[i];
  }
  return scale;
}

}  // namespace concord
