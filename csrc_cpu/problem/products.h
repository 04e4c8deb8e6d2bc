// Omega times the basis, and entries of Omega S read off that product.
#pragma once

#include <vector>

#include "../base/adjacency.h"
#include "../base/vectors.h"

namespace concord {

// The entries of Omega that are not zero, by row, with the diagonal first.
template <typename T>
class SparseRows {
 public:
  SparseRows(const Rows& rows, const Edges& edges, const T* values)
      : basis_(static_cast<const T*>(rows.basis)), width_(rows.width) {
    std::vector<int64_t> support;
    for (int64_t edge = 0; edge < edges.count; ++edge)
      if (values[rows.nodes + edge] != 0) support.push_back(edge);
    Adjacency graph(edges, support.data(), 0, support.size(), 0, rows.nodes);
    values_.reserve(graph.variable.size());
    for (const int64_t k : graph.variable)
      values_.push_back(values[k < rows.nodes ? k : rows.nodes + support[k - rows.nodes]]);
    starts_ = std::move(graph.starts), columns_ = std::move(graph.neighbour);
  }

  int64_t count() const { return values_.size(); }

  void multiply_row(int64_t i, T* __restrict out) const {
    const int64_t width = width_, end = starts_[i + 1];
    int64_t slot = starts_[i];
    const T *own = source(slot), diagonal = values_[slot++];
#pragma omp simd
    for (int64_t k = 0; k < width; ++k) out[k] = diagonal * own[k];
    // Four sources to a pass, so that the row is loaded and stored a quarter as often.
    for (; slot + 4 <= end; slot += 4) {
      const T *a = source(slot), *b = source(slot + 1), *c = source(slot + 2),
              *d = source(slot + 3);
      const T fa = values_[slot], fb = values_[slot + 1], fc = values_[slot + 2],
              fd = values_[slot + 3];
#pragma omp simd
      for (int64_t k = 0; k < width; ++k) out[k] += fa * a[k] + fb * b[k] + fc * c[k] + fd * d[k];
    }
    for (; slot < end; ++slot) axpy(out, values_[slot], source(slot), width);
  }

  // (Omega S)_ij from row j of S, which must be the basis of a single problem.
  T entry(int64_t i, int64_t j) const {
    T total = 0;
    for (int64_t slot = starts_[i]; slot < starts_[i + 1]; ++slot)
      total += values_[slot] * basis_[j * width_ + columns_[slot]];
    return total;
  }

 private:
  const T* basis_;
  const int64_t width_;
  std::vector<int64_t> starts_;
  std::vector<int32_t> columns_;
  std::vector<T> values_;

  const T* source(int64_t slot) const { return basis_ + columns_[slot] * width_; }
};

template <typename T>
void multiply(const Rows& rows, const Edges& edges, const T* values, T* state, int threads) {
  const SparseRows<T> omega(rows, edges, values);
  const bool worthwhile = omega.count() * rows.width > kParallelWork;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 16) if (worthwhile)
  for (int64_t i = 0; i < rows.nodes; ++i) omega.multiply_row(i, state + i * rows.width);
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
