// A'A, one triangle. It is used on AMD processors only, where torch's BLAS is well below its best.
#pragma once

#include <algorithm>
#include <cstring>

#include "buffer.h"
#include "vectors.h"

namespace concord {

template <typename T>
class Gram {
 public:
  Gram(T* out, int64_t p, int threads)
      : out_(out), p_(p), panels_((p + kPanel - 1) / kPanel), threads_(threads) {}

  // Adds the products of n rows to the upper triangle, or starts it if is_first.
  void add(const T* rows, int64_t n, bool is_first) {
    const Buffer<T> packed = allocate<T>(panels_ * kDepth * kPanel);
#pragma omp parallel num_threads(threads_)
    for (int64_t top = 0; top < n; top += kDepth) {
      const int64_t depth = std::min(kDepth, n - top);
      const auto panel = [&](int64_t index) { return packed.get() + index * kDepth * kPanel; };
#pragma omp for schedule(static)
      for (int64_t k = 0; k < depth; ++k)
        for (int64_t j = 0; j < panels_; ++j) pack(rows + (top + k) * p_, j, panel(j) + k * kPanel);
#pragma omp for schedule(dynamic)
      for (int64_t first = 0; first < panels_; first += kResident)
        for (int64_t j = first; j < panels_; ++j)
          for (int64_t i = first; i <= std::min(j, first + kResident - 1); ++i)
            for (int64_t r = 0; r < kPanel && i * kPanel + r < p_; r += 4)
              multiply(panel(i) + r, panel(j), depth, i * kPanel + r, j * kPanel, is_first && !top);
    }
  }

  void mirror() {
    constexpr int64_t kSide = 32;
#pragma omp parallel for num_threads(threads_) schedule(dynamic)
    for (int64_t top = 0; top < p_; top += kSide)
      for (int64_t left = 0; left <= top; left += kSide)
        for (int64_t i = top; i < std::min(top + kSide, p_); ++i)
          for (int64_t j = left; j < std::min(left + kSide, i); ++j)
            out_[i * p_ + j] = out_[j * p_ + i];
  }

 private:
  typedef T Vector __attribute__((vector_size(32), may_alias));
  // Four rows by three vectors fill the registers; kResident panels stay in the second-level cache.
  static constexpr int64_t kPanel = 3 * kLanes<T>, kDepth = 256, kResident = 8;
  T* out_;
  const int64_t p_, panels_;
  const int threads_;

  void pack(const T* row, int64_t panel, T* to) const {
    const int64_t left = panel * kPanel;
    if (left + kPanel <= p_)
      std::memcpy(to, row + left, kPanel * sizeof(T));
    else
      std::fill(std::copy(row + left, row + p_, to), to + kPanel, T(0));
  }

  void multiply(const T* a, const T* b, int64_t depth, int64_t top, int64_t left, bool replace) {
    const int64_t height = std::min<int64_t>(4, p_ - top), width = std::min(kPanel, p_ - left);
    T* corner = out_ + top * p_ + left;
    for (int64_t r = 0; r < height; ++r) {
      __builtin_prefetch(corner + r * p_);
      __builtin_prefetch(corner + r * p_ + width - 1);
    }
    Vector sums[4][3] = {};
    for (int64_t k = 0; k < depth; ++k, a += kPanel, b += kPanel) {
      const Vector* across = reinterpret_cast<const Vector*>(b);
      const Vector b0 = across[0], b1 = across[1], b2 = across[2];
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r)
        sums[r][0] += a[r] * b0, sums[r][1] += a[r] * b1, sums[r][2] += a[r] * b2;
    }
    alignas(32) T block[4][kPanel];
#pragma GCC unroll 12
    for (int k = 0; k < 12; ++k) reinterpret_cast<Vector*>(block)[k] = sums[k / 3][k % 3];
    for (int64_t r = 0; r < height; ++r) {
      if (replace)
        std::copy_n(block[r], width, corner + r * p_);
      else
        axpy(corner + r * p_, T(1), block[r], width);
    }
  }
};

}  // namespace concord
