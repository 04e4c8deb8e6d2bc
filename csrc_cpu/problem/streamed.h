// Scans Omega S a row at a time without storing it. For a large S, storing is most of the cost.
//
// G_ij is the mean of the product's entries ij and ji, so it is large only if one of them is. The
// row with the large entry computes the other. A pair may thus be on only one node's shortlist.
#pragma once

#include <vector>

#include "products.h"

namespace concord {

template <typename T>
void sample_directly(const Rows& rows, const Edges& edges, const T* values, const Edges& at, T* out,
                     int threads) {
  const SparseRows<T> omega(rows, edges, values);
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int64_t k = 0; k < at.count; ++k) out[k] = omega.entry(at.first[k], at.second[k]);
}

// Of the tile, only the shortlists and the span of rows are used.
template <typename T>
void stream(const Rows& rows, const Edges& edges, const T* values, const Tile& tile, int threads) {
  constexpr int64_t kRun = 32;
  const SparseRows<T> omega(rows, edges, values);
  const Adjacency excluded(edges, nullptr, 0, edges.count, 0, rows.nodes);
  const int64_t p = rows.p, padded = (p + kRun - 1) / kRun * kRun;
  std::vector<T> buffers(threads * padded);
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int part = 0; part < threads; ++part) {
    T* row = buffers.data() + part * padded;
    const int64_t end = tile.row_start + tile.rows * (part + 1) / threads;
    for (int64_t i = tile.row_start + tile.rows * part / threads; i < end; ++i) {
      T* scores = static_cast<T*>(tile.scores) + i * tile.length;
      omega.multiply_row(i, row);
      for (int64_t slot = excluded.starts[i]; slot < excluded.starts[i + 1]; ++slot)
        row[excluded.neighbour[slot]] = 0;
      for (int64_t begin = 0; begin < padded; begin += kRun) {
        const T cutoff = scores[tile.length - 1] / 2;
        int any = 0;
        for (int64_t c = 0; c < kRun; ++c) any |= -int(std::fabs(row[begin + c]) > cutoff);
        for (int64_t j = begin; any && j < begin + kRun; ++j)
          if (std::fabs(row[j]) > cutoff)
            insert_candidate(scores, tile.partners + i * tile.length, tile.length,
                             std::fabs(row[j] + omega.entry(j, i)), j);
      }
    }
  }
}

}  // namespace concord
