// Omega times the basis, and entries of Omega S read off that product.
#pragma once

#include <algorithm>

#include "adjacency.h"
#include "vectors.h"

namespace concord {

template <typename T>
void multiply(const Rows& rows, const Edges& edges, const T* values, T* state, int threads) {
  const Adjacency graph(edges, nullptr, 0, edges.count, 0, rows.nodes);
  const T* basis = static_cast<const T*>(rows.basis);
  const int64_t width = rows.width;
  const bool worthwhile = int64_t(graph.variable.size()) * width > kParallelWork;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 16) if (worthwhile)
  for (int64_t i = 0; i < rows.nodes; ++i) {
    T* __restrict row = state + i * width;
    const T* __restrict own = basis + i * width;
    const T diagonal = values[i];
#pragma omp simd
    for (int64_t k = 0; k < width; ++k) row[k] = diagonal * own[k];
    // Four sources to a pass, so that the row is loaded and stored a quarter as often.
    T factor[4];
    const T* source[4];
    int held = 0;
    for (int64_t slot = graph.starts[i] + 1; slot < graph.starts[i + 1]; ++slot) {
      factor[held] = values[graph.variable[slot]];
      source[held] = basis + graph.neighbour[slot] * width;
      if (factor[held] == 0 || ++held < 4) continue;
      const T *a = source[0], *b = source[1], *c = source[2], *d = source[3];
      const T fa = factor[0], fb = factor[1], fc = factor[2], fd = factor[3];
#pragma omp simd
      for (int64_t k = 0; k < width; ++k) row[k] += fa * a[k] + fb * b[k] + fc * c[k] + fd * d[k];
      held = 0;
    }
    for (int k = 0; k < held; ++k) axpy(row, factor[k], source[k], width);
  }
}

// out[k] = (Omega S) at (at.first[k], at.second[k]). These pairs need no particular order.
template <typename T>
void sample(const Rows& rows, const Edges& at, const T* state, T* out, int threads) {
  const T* basis = static_cast<const T*>(rows.basis);
  const int64_t width = rows.width;
  const bool worthwhile = at.count * (rows.is_covariance ? 8 : width) > kParallelWork;
#pragma omp parallel for num_threads(threads) schedule(static) if (worthwhile)
  for (int64_t k = 0; k < at.count; ++k) {
    const T* row = state + at.first[k] * width;
    out[k] = rows.is_covariance ? row[at.second[k] % rows.p]
                                : dot(row, basis + at.second[k] * width, width);
  }
}

}  // namespace concord
