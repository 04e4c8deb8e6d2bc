// Omega times the basis, and entries of Omega S read off that product.
#pragma once

#include <vector>

#include "adjacency.h"
#include "vectors.h"

namespace concord {

template <typename T>
void multiply(const Rows& rows, const Edges& edges, const T* values, T* state, int threads) {
  std::vector<int64_t> held;
  for (int64_t edge = 0; edge < edges.count; ++edge)
    if (values[rows.nodes + edge] != 0) held.push_back(edge);
  const Adjacency graph(edges, held.data(), 0, held.size(), 0, rows.nodes);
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
    int ready = 0;
    for (int64_t slot = graph.starts[i] + 1; slot < graph.starts[i + 1]; ++slot) {
      factor[ready] = values[rows.nodes + held[graph.variable[slot] - rows.nodes]];
      source[ready] = basis + graph.neighbour[slot] * width;
      if (++ready < 4) continue;
      const T *a = source[0], *b = source[1], *c = source[2], *d = source[3];
      const T fa = factor[0], fb = factor[1], fc = factor[2], fd = factor[3];
#pragma omp simd
      for (int64_t k = 0; k < width; ++k) row[k] += fa * a[k] + fb * b[k] + fc * c[k] + fd * d[k];
      ready = 0;
    }
    for (int k = 0; k < ready; ++k) axpy(row, factor[k], source[k], width);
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
    out[k] = rows.is_covariance ? row[rows.nodes == rows.p ? at.second[k] : at.second[k] % rows.p]
                                : dot(row, basis + at.second[k] * width, width);
  }
}

}  // namespace concord
