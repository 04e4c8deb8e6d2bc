// Small dense Cholesky factors, in place in the lower triangle of a square block.
#pragma once

#include <algorithm>
#include <cmath>

#include "vectors.h"

namespace concord {

// False if the block is not positive definite.
inline bool factorise(double* block, int64_t size) {
  const auto row = [&](int64_t a) { return block + std::min(a, size - 1) * size; };
  // Four columns at a time, so that most of the work is in products that share their loads.
  for (int64_t left = 0; left < size; left += 4) {
    const int64_t right = std::min(left + 4, size);
    const double* columns[4] = {row(left), row(left + 1), row(left + 2), row(left + 3)};
    for (int64_t a = left; left && a < size; a += 2) {
      const double* rows[2] = {row(a), row(a + 1)};
      double products[2][4];
      dot_2x4(rows, columns, left, products);
      for (int64_t r = a; r < std::min(a + 2, size); ++r)
        for (int64_t c = left; c < right; ++c) row(r)[c] -= products[r - a][c - left];
    }
    for (int64_t c = left; c < right; ++c) {
      if (!(row(c)[c] > 0)) return false;
      const double factor = 1 / (row(c)[c] = std::sqrt(row(c)[c]));
      for (int64_t r = c + 1; r < size; ++r) {
        double* below = row(r);
        below[c] *= factor;
        for (int64_t later = c + 1; later < std::min(right, r + 1); ++later)
          below[later] -= below[c] * row(later)[c];
      }
    }
  }
  return true;
}

// A small ridge on the diagonal: each entry d becomes d * scale + shift.
struct Ridge {
  double scale = 1, shift = 0;
};

inline bool factorise(double* block, int64_t size, Ridge ridge) {
  for (int64_t a = 0; a < size; ++a)
    block[a * size + a] = block[a * size + a] * ridge.scale + ridge.shift;
  return factorise(block, size);
}

// Copies the chosen rows and columns of a symmetric matrix into block, and factorises them there.
template <typename T, typename Index>
bool factorise_submatrix(const T* matrix, int64_t stride, const Index* chosen, int64_t size,
                         double* block, Ridge ridge = {}) {
  for (int64_t a = 0; a < size; ++a) {
    const T* row = matrix + chosen[a] * stride;
    for (int64_t b = 0; b <= a; ++b) block[a * size + b] = row[chosen[b]];
  }
  return factorise(block, size, ridge);
}

inline void solve_with_factor(const double* factor, int64_t size, double* x) {
  for (int64_t a = 0; a < size; ++a)
    x[a] = (x[a] - dot(factor + a * size, x, a)) / factor[a * size + a];
  for (int64_t a = size - 1; a >= 0; --a) {
    x[a] /= factor[a * size + a];
    axpy(x, -x[a], factor + a * size, a);
  }
}

}  // namespace concord
