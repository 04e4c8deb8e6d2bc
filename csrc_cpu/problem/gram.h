// A'A, one triangle. It is used on AMD processors only, where torch's BLAS is well below its best.
#pragma once

#include <algorithm>
#include <cstring>

#include "../base/buffer.h"
#include "../base/tile.h"

namespace concord {

struct Strides {
  int64_t row, column;
};

template <typename T>
class Gram {
 public:
  Gram(T* out, int64_t p, int threads)
      : out_(out), p_(p), panels_((p + kPanel - 1) / kPanel), threads_(threads) {}

  // Adds the products of n rows to the upper triangle, or starts it if is_first.
  void add(const T* rows, int64_t n, Strides strides, bool is_first) {
    const Buffer<T> packed = allocate<T>(panels_ * kDepth * kPanel);
#pragma omp parallel num_threads(threads_)
    for (int64_t top = 0; top < n; top += kDepth) {
      const int64_t depth = std::min(kDepth, n - top);
      const auto panel = [&](int64_t index) { return packed.get() + index * kDepth * kPanel; };
      const T* first_row = rows + top * strides.row;
      if (strides.column == 1) {
#pragma omp for schedule(static)
        for (int64_t k = 0; k < depth; ++k)
          for (int64_t j = 0; j < panels_; ++j)
            pack_row(first_row + k * strides.row, j, panel(j) + k * kPanel);
      } else {
#pragma omp for schedule(static)
        for (int64_t j = 0; j < panels_; ++j) pack_columns(first_row, strides, depth, j, panel(j));
      }
#pragma omp for schedule(dynamic)
      for (int64_t first = 0; first < panels_; first += kResident)
        for (int64_t j = first; j < panels_; ++j)
          for (int64_t i = first; i <= std::min(j, first + kResident - 1); ++i)
            for (int64_t r = 0; r < kPanel && i * kPanel + r < p_; r += kTileHeight)
              multiply(panel(i) + r, panel(j), depth, i * kPanel + r, j * kPanel, is_first && !top);
    }
  }

 private:
  // kResident panels stay in the second-level cache.
  static constexpr int64_t kPanel = kTileVectors * kLanes<T>, kDepth = 256, kResident = 8;
  T* out_;
  const int64_t p_, panels_;
  const int threads_;

  void pack_row(const T* row, int64_t panel, T* to) const {
    const int64_t left = panel * kPanel;
    if (left + kPanel <= p_)
      std::memcpy(to, row + left, kPanel * sizeof(T));
    else
      std::fill(std::copy(row + left, row + p_, to), to + kPanel, T(0));
  }

  void pack_columns(const T* rows, Strides strides, int64_t depth, int64_t panel, T* to) const {
    for (int64_t c = 0, column = panel * kPanel; c < kPanel; ++c, ++column)
      for (int64_t k = 0; k < depth; ++k)
        to[k * kPanel + c] = column < p_ ? rows[k * strides.row + column * strides.column] : 0;
  }

  void multiply(const T* a, const T* b, int64_t depth, int64_t top, int64_t left, bool replace) {
    const int64_t height = std::min<int64_t>(kTileHeight, p_ - top);
    const int64_t width = std::min(kPanel, p_ - left);
    T* corner = out_ + top * p_ + left;
    for (int64_t r = 0; r < height; ++r) {
      prefetch(corner + r * p_);
      prefetch(corner + r * p_ + width - 1);
    }
    if (height == kTileHeight && width == kPanel)
      return multiply_tile<kTileVectors, T>({a, kPanel}, {b, kPanel}, depth, {corner, p_}, replace);
    T block[kTileHeight][kPanel];
    multiply_tile<kTileVectors, T>({a, kPanel}, {b, kPanel}, depth, {block[0], kPanel}, true);
    for (int64_t r = 0; r < height; ++r) {
      if (replace)
        std::copy_n(block[r], width, corner + r * p_);
      else
        axpy(corner + r * p_, T(1), block[r], width);
    }
  }
};

// Copies the upper triangle to the lower.
template <typename T>
void mirror(T* out, int64_t p, int threads) {
  constexpr int64_t kSide = 32;
#pragma omp parallel for num_threads(threads) schedule(dynamic)
  for (int64_t top = 0; top < p; top += kSide)
    for (int64_t left = 0; left <= top; left += kSide)
      for (int64_t i = top; i < std::min(top + kSide, p); ++i)
        for (int64_t j = left; j < std::min(left + kSide, i); ++j) out[i * p + j] = out[j * p + i];
}

}  // namespace concord
