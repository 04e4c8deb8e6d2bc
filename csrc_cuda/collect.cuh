// The violator scan: updates the shortlists of a gradient tile's rows and columns from that tile.
#pragma once

#include "../csrc_cpu/base/rules.h"
#include "warp.cuh"

namespace concord {

template <typename T>
struct CollectArgs {
  T *tile, *scores;
  int64_t* partners;
  const int64_t *first, *second;
  int64_t excluded, problems, rows, columns, row_start, column_start, p, length;

  __device__ T* row_of(int64_t problem, int64_t r) const {
    return tile + (problem * rows + r) * columns;
  }
  __device__ T cutoff(int64_t node) const { return scores[(node + 1) * length - 1]; }
  __device__ void insert(int64_t node, T score, int64_t partner) const {
    insert_candidate(scores + node * length, partners + node * length, length, score, partner);
  }
};

template <typename T>
__global__ void zero_excluded_kernel(CollectArgs<T> a) {
  for (int64_t edge = thread_in_grid(); edge < a.excluded; edge += threads_in_grid()) {
    const int64_t problem = a.first[edge] / a.p;
    const int64_t r = a.first[edge] % a.p - a.row_start, c = a.second[edge] % a.p - a.column_start;
    if (r < 0 || r >= a.rows || c < 0 || c >= a.columns) continue;
    a.row_of(problem, r)[c] = 0;
    if (a.row_start == a.column_start) a.row_of(problem, c)[r] = 0;
  }
}

// A warp to a row. The lanes read together, and lane 0 alone keeps the list.
template <typename T>
__global__ void scan_rows_kernel(CollectArgs<T> a) {
  for (int64_t k = GridTeam::warp(); k < a.problems * a.rows; k += GridTeam::warps()) {
    const int64_t problem = k / a.rows, r = k % a.rows;
    const int64_t node = problem * a.p + a.row_start + r, left = problem * a.p + a.column_start;
    const T* row = a.row_of(problem, r);
    T cutoff = __shfl_sync(kAllLanes, lane() == 0 ? a.cutoff(node) : T(0), 0);
    for (int64_t begin = 0; begin < a.columns; begin += kWarp) {
      const int64_t c = begin + lane();
      const bool is_candidate = c < a.columns && left + c != node;
      unsigned hits = __ballot_sync(kAllLanes, is_candidate && std::fabs(row[c]) >= cutoff);
      if (!hits) continue;
      for (; lane() == 0 && hits; hits &= hits - 1) {
        const int64_t hit = begin + __ffs(hits) - 1;
        a.insert(node, std::fabs(row[hit]), left + hit);
      }
      cutoff = __shfl_sync(kAllLanes, lane() == 0 ? a.cutoff(node) : T(0), 0);
    }
  }
}

// A thread to a column, so that a warp's reads are side by side here too.
template <typename T>
__global__ void scan_columns_kernel(CollectArgs<T> a) {
  for (int64_t k = thread_in_grid(); k < a.problems * a.columns; k += threads_in_grid()) {
    const int64_t problem = k / a.columns, c = k % a.columns;
    const int64_t node = problem * a.p + a.column_start + c, top = problem * a.p + a.row_start;
    T cutoff = a.cutoff(node);
    for (int64_t r = 0; r < a.rows; ++r) {
      const T size = std::fabs(a.row_of(problem, r)[c]);
      if (!(size >= cutoff)) continue;
      a.insert(node, size, top + r);
      cutoff = a.cutoff(node);
    }
  }
}

}  // namespace concord
