// The violator scan: updates the shortlists of a gradient tile's rows and columns from that tile.
#pragma once

#include <algorithm>
#include <cmath>

#include "../base/operands.h"
#include "../base/vectors.h"

namespace concord {

template <typename T>
class Collector {
 public:
  Collector(const Tile& tile, const Edges& excluded)
      : tile_(tile),
        excluded_(excluded),
        scores_(static_cast<T*>(tile.scores)),
        on_diagonal_(tile.row_start == tile.column_start) {}

  void run(int threads) {
    const int64_t rows = tile_.problems * tile_.rows;
    const int64_t strips = on_diagonal_ ? 0 : (tile_.columns + kStrip - 1) / kStrip;
#pragma omp parallel num_threads(threads) if (rows * tile_.columns > kParallelWork)
    {
#pragma omp for schedule(static)
      for (int64_t r = 0; r < rows; ++r) zero_excluded(r / tile_.rows, r % tile_.rows);
#pragma omp for schedule(static) nowait
      for (int64_t r = 0; r < rows; ++r) scan_row(r / tile_.rows, r % tile_.rows);
        // Off the diagonal, rows and columns are different nodes, so no barrier is needed here.
#pragma omp for schedule(static) nowait
      for (int64_t s = 0; s < tile_.problems * strips; ++s)
        scan_columns(s / strips, s % strips * kStrip);
    }
  }

 private:
  static constexpr int64_t kRun = 32, kStrip = 128;
  const Tile& tile_;
  const Edges& excluded_;
  T* scores_;
  bool on_diagonal_;

  T* row_of(int64_t problem, int64_t r) const {
    return static_cast<T*>(tile_.gradient) + (problem * tile_.rows + r) * tile_.columns;
  }
  T cutoff(int64_t node) const { return scores_[(node + 1) * tile_.length - 1]; }
  void insert(int64_t node, T score, int64_t partner) {
    insert_candidate(scores_ + node * tile_.length, tile_.partners + node * tile_.length,
                     tile_.length, score, partner);
  }

  void zero_excluded(int64_t problem, int64_t r) {
    const int64_t i = problem * tile_.p + tile_.row_start + r;
    const int64_t left = problem * tile_.p + tile_.column_start;
    if (on_diagonal_) row_of(problem, r)[r] = 0;
    int64_t edge =
        std::lower_bound(excluded_.first, excluded_.first + excluded_.count, i) - excluded_.first;
    for (; edge < excluded_.count && excluded_.first[edge] == i; ++edge) {
      const int64_t c = excluded_.second[edge] - left;
      if (c < 0) continue;
      if (c >= tile_.columns) break;
      row_of(problem, r)[c] = 0;
      if (on_diagonal_) row_of(problem, c)[r] = 0;
    }
  }

  void scan_row(int64_t problem, int64_t r) {
    const T* row = row_of(problem, r);
    const int64_t i = problem * tile_.p + tile_.row_start + r;
    const int64_t left = problem * tile_.p + tile_.column_start;
    T lowest = cutoff(i);
    if (!any_at_least(row, tile_.columns, lowest)) return;
    for (int64_t begin = 0; begin < tile_.columns; begin += kRun) {
      const int64_t count = std::min(kRun, tile_.columns - begin);
      if (!(count == kRun ? any_at_least(row + begin, kRun, lowest) : true)) continue;
      for (int64_t c = begin; c < begin + count; ++c) {
        if (std::fabs(row[c]) < lowest) continue;
        insert(i, std::fabs(row[c]), left + c);
        lowest = cutoff(i);
      }
    }
  }

  void scan_columns(int64_t problem, int64_t begin) {
    const int64_t count = std::min(kStrip, tile_.columns - begin);
    const int64_t top = problem * tile_.p + tile_.row_start;
    const int64_t left = problem * tile_.p + tile_.column_start + begin;
    T lowest[kStrip];
    for (int64_t c = 0; c < count; ++c) lowest[c] = cutoff(left + c);
    for (int64_t r = 0; r < tile_.rows; ++r) {
      const T* row = row_of(problem, r) + begin;
      if (!any_at_least(row, count, lowest)) continue;
      for (int64_t run = 0; run < count; run += 16) {
        if (count - run >= 16 && !any_at_least(row + run, 16, lowest + run)) continue;
        for (int64_t c = run; c < std::min(run + 16, count); ++c) {
          if (std::fabs(row[c]) < lowest[c]) continue;
          insert(left + c, std::fabs(row[c]), top + r);
          lowest[c] = cutoff(left + c);
        }
      }
    }
  }

  static bool any_at_least(const T* row, int64_t count, T lowest) {
    int any = 0;
    for (int64_t c = 0; c < count; ++c) any |= -int(std::fabs(row[c]) >= lowest);
    return any;
  }
  static bool any_at_least(const T* row, int64_t count, const T* lowest) {
    int any = 0;
    for (int64_t c = 0; c < count; ++c) any |= -int(std::fabs(row[c]) >= lowest[c]);
    return any;
  }
};

}  // namespace concord
