// Moves Omega to the working set that a survey has listed, and indexes that set by rows.
#pragma once

#include "../csrc_cpu/base/rules.h"
#include "survey.cuh"

namespace concord {

template <typename T>
struct RegrowArgs {
  const T* old_values;
  Slots old_slots;
  NextPairs next;
  const int64_t* listed;  // the second node of each pair
  T* values;
  int64_t *first, *second, *row_starts, *row, *column, *variable;
};

// The first place from begin to end at which the sorted list is not below the target.
__device__ inline int64_t lower_bound(const int64_t* list, int64_t begin, int64_t end,
                                      int64_t target) {
  while (begin < end) {
    const int64_t middle = begin + (end - begin) / 2;
    if (list[middle] < target)
      begin = middle + 1;
    else
      end = middle;
  }
  return begin;
}

template <typename T>
__device__ T old_value(const RegrowArgs<T>& a, int64_t i, int64_t j) {
  const Slots& old = a.old_slots;
  const int64_t end = old.starts[i + 1], slot = lower_bound(old.column, old.starts[i], end, j);
  return slot < end && old.column[slot] == j ? a.old_values[old.variable[slot]] : T(0);
}

// A warp to a node. It writes the node's slots, and the variables in which the node comes first.
template <typename T>
__global__ void regrow_kernel(RegrowArgs<T> a) {
  const NextPairs& next = a.next;
  const int64_t *pair_starts = next.pair_starts(), *row_starts = next.row_starts();
  for (int64_t i = thread_in_grid(); i <= next.nodes; i += threads_in_grid())
    a.row_starts[i] = row_starts[i];
  for (int64_t i = GridTeam::warp(); i < next.nodes; i += GridTeam::warps()) {
    next.for_partners(i, i / next.p * next.p, [&](int64_t j, int64_t rank) {
      const int64_t low = smaller(i, j), slot = row_starts[i] + rank;
      const int64_t edge =
          lower_bound(a.listed, pair_starts[low], pair_starts[low + 1], larger(i, j));
      const int64_t variable = j == i ? i : next.nodes + edge;
      a.row[slot] = i, a.column[slot] = j, a.variable[slot] = variable;
      if (j >= i) a.values[variable] = old_value(a, i, j);
      if (j > i) a.first[edge] = i, a.second[edge] = j;
    });
  }
}

}  // namespace concord
