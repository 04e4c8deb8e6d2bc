// The residual variance of an unpenalised regression of a variable on its neighbours.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "../base/adjacency.h"
#include "../base/cholesky.h"

namespace concord {

// A node whose block is not positive definite, even with the diagonal inflated, gets 0.
template <typename T>
void refit(const Rows& rows, const Edges& edges, const int64_t* nodes, int64_t count,
           double inflation, double* variances, int threads) {
  const Adjacency graph(edges, nullptr, 0, edges.count, 0, rows.nodes);
  const T* basis = static_cast<const T*>(rows.basis);
  const Ridge ridge{inflation, 0};
  int64_t largest = 0, work = 0;
  for (int64_t k = 0; k < count; ++k) {
    largest = std::max(largest, graph.size(nodes[k]));
    work += graph.size(nodes[k]) * graph.size(nodes[k]);
  }
  const int parts = work > kParallelWork / 4 ? threads : 1;
  std::vector<double> blocks(parts * largest * largest);
  std::vector<int32_t> members(parts * largest);
#pragma omp parallel for num_threads(parts) schedule(static)
  for (int part = 0; part < parts; ++part)
    for (int64_t k = part; k < count; k += parts) {
      const int64_t size = graph.size(nodes[k]);
      const int32_t* own = graph.neighbour.data() + graph.starts[nodes[k]];
      double* block = blocks.data() + part * largest * largest;
      int32_t* order = members.data() + part * largest;
      std::rotate_copy(own, own + 1, own + size, order);  // the node itself goes last
      if (!rows.is_covariance) products_of_rows(basis, rows.width, order, size, block, size);
      const bool is_definite =
          rows.is_covariance ? factorise_submatrix(basis, rows.width, order, size, block, ridge)
                             : factorise(block, size, ridge);
      // The last pivot of a Cholesky factor is the last variable's residual deviation.
      variances[k] = is_definite ? std::pow(block[size * size - 1], 2) : 0;
    }
}

}  // namespace concord
