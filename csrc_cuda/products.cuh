// Omega times the basis, and entries of Omega S read off that product. No atomics, so repeatable.
#pragma once

#include "warp.cuh"

namespace concord {

// Both triangles and the diagonal of the pattern, by rows. variable indexes the values.
struct Slots {
  const int64_t *starts, *column, *variable;
};

template <typename T>
struct MultiplyArgs {
  const T *basis, *values;
  T* state;
  Slots slots;
  int64_t nodes, width;
};

template <typename T>
__global__ void multiply_kernel(MultiplyArgs<T> a) {
  for (int64_t cell = thread_in_grid(); cell < a.nodes * a.width; cell += threads_in_grid()) {
    const int64_t i = cell / a.width, k = cell % a.width;
    T total = 0;
    for (int64_t slot = a.slots.starts[i]; slot < a.slots.starts[i + 1]; ++slot) {
      const T value = a.values[a.slots.variable[slot]];
      if (value != 0) total += value * a.basis[a.slots.column[slot] * a.width + k];
    }
    a.state[cell] = total;
  }
}

// The same sums by one warp, for a team with far fewer threads than cells. Each lane takes several
// cells at once, so that their loads are in flight together.
template <typename T>
__device__ void multiply_row(const MultiplyArgs<T>& a, int64_t i) {
  constexpr int kAtOnce = 4;
  for (int64_t k = lane(); k < a.width; k += kAtOnce * kWarp) {
    T totals[kAtOnce] = {};
    for (int64_t slot = a.slots.starts[i]; slot < a.slots.starts[i + 1]; ++slot) {
      const T value = a.values[a.slots.variable[slot]];
      const T* source = a.basis + a.slots.column[slot] * a.width;
      if (value == 0) continue;
      for (int u = 0; u < kAtOnce; ++u)
        if (k + u * kWarp < a.width) totals[u] += value * source[k + u * kWarp];
    }
    for (int u = 0; u < kAtOnce; ++u)
      if (k + u * kWarp < a.width) a.state[i * a.width + k + u * kWarp] = totals[u];
  }
}

template <typename T>
struct SampleArgs {
  const T *basis, *state;
  const int64_t *row, *column;
  T* out;
  int64_t count, width;
};

template <typename T>
__global__ void sample_kernel(SampleArgs<T> a) {
  for (int64_t k = GridTeam::warp(); k < a.count; k += GridTeam::warps()) {
    const T sum = warp_dot(a.state + a.row[k] * a.width, a.basis + a.column[k] * a.width, a.width);
    if (lane() == 0) a.out[k] = sum;
  }
}

}  // namespace concord
