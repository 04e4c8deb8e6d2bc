// Vector loops with a fixed order of summation, written so that the compiler vectorises them.
#pragma once

#include <algorithm>
#include <cstdint>

namespace concord {

// Below this many multiply-adds, waking a thread costs more than it saves.
constexpr int64_t kParallelWork = 1 << 15;

template <typename T>
constexpr int kLanes = 32 / sizeof(T);

template <typename T>
inline T dot(const T* __restrict a, const T* __restrict b, int64_t length) {
  const int64_t half = length / 2;
  T total = 0, other = 0;
#pragma omp simd reduction(+ : total, other)
  for (int64_t k = 0; k < half; ++k) {
    total += a[k] * b[k];
    other += a[half + k] * b[half + k];
  }
  if (length % 2) total += a[length - 1] * b[length - 1];
  return total + other;
}

template <typename T>
inline void axpy(T* __restrict target, T factor, const T* __restrict source, int64_t length) {
#pragma omp simd
  for (int64_t k = 0; k < length; ++k) target[k] += factor * source[k];
}

// For short rows padded to whole vectors, where a remainder loop would dominate.
template <typename T>
inline void padded_axpy(T* __restrict target, T factor, const T* __restrict source,
                        int64_t length) {
  for (int64_t k = 0; k < length; k += kLanes<T>) {
#pragma omp simd
    for (int lane = 0; lane < kLanes<T>; ++lane) target[k + lane] += factor * source[k + lane];
  }
}

// The eight products of two rows with four: enough independent sums to fill the pipeline.
template <typename T>
inline void dot_2x4(const T* const* left, const T* const* right, int64_t length, T out[2][4]) {
  const T *l0 = left[0], *l1 = left[1];
  const T *r0 = right[0], *r1 = right[1], *r2 = right[2], *r3 = right[3];
  T a = 0, b = 0, c = 0, d = 0, e = 0, f = 0, g = 0, h = 0;
#pragma omp simd reduction(+ : a, b, c, d, e, f, g, h)
  for (int64_t k = 0; k < length; ++k) {
    a += l0[k] * r0[k], b += l0[k] * r1[k], c += l0[k] * r2[k], d += l0[k] * r3[k];
    e += l1[k] * r0[k], f += l1[k] * r1[k], g += l1[k] * r2[k], h += l1[k] * r3[k];
  }
  out[0][0] = a, out[0][1] = b, out[0][2] = c, out[0][3] = d;
  out[1][0] = e, out[1][1] = f, out[1][2] = g, out[1][3] = h;
}

// The products of the chosen rows with each other, as a square block with this stride.
template <typename T, typename Out>
void products_of_rows(const T* basis, int64_t width, const int32_t* chosen, int64_t size,
                      Out* block, int64_t stride) {
  const auto row = [&](int64_t a) { return basis + chosen[std::min(a, size - 1)] * width; };
  for (int64_t a = 0; a < size; a += 2) {
    for (int64_t b = a / 4 * 4; b < size; b += 4) {
      const T* left[2] = {row(a), row(a + 1)};
      const T* right[4] = {row(b), row(b + 1), row(b + 2), row(b + 3)};
      T products[2][4];
      dot_2x4(left, right, width, products);
      for (int64_t r = a; r < std::min(a + 2, size); ++r)
        for (int64_t c = b; c < std::min(b + 4, size); ++c)
          block[r * stride + c] = block[c * stride + r] = products[r - a][c - b];
    }
  }
}

}  // namespace concord
