// Warp-level helpers: thread indices, sums, and loops along a row.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#include <cooperative_groups.h>
// An array stays in registers only if every loop over it is unrolled.
#define CONCORD_UNROLL _Pragma("unroll")
#else
#define CONCORD_UNROLL
#endif

namespace concord {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

__device__ inline int lane() { return threadIdx.x % kWarp; }
__device__ inline int64_t thread_in_grid() {
  return int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
}
__device__ inline int64_t threads_in_grid() { return int64_t(gridDim.x) * blockDim.x; }

// Every lane gets the same bits, since each exchange adds the same two numbers on both sides.
template <typename T>
__device__ T warp_sum(T value) {
  for (int distance = kWarp / 2; distance > 0; distance /= 2)
    value += __shfl_xor_sync(kAllLanes, value, distance);
  return value;
}

// Unlike fmax, it keeps a NaN.
__device__ inline double worse(double a, double b) { return a > b || a != a ? a : b; }

__device__ inline double warp_worst(double value) {
  for (int distance = kWarp / 2; distance > 0; distance /= 2)
    value = worse(value, __shfl_xor_sync(kAllLanes, value, distance));
  return value;
}

template <typename T>
__device__ T warp_dot(const T* a, const T* b, int64_t length) {
  T total = 0;
  for (int64_t k = lane(); k < length; k += kWarp) total += a[k] * b[k];
  return warp_sum(total);
}

// A store may alias the next load, so the loads of several elements are written out first. They
// are then all in flight at once.
template <typename T>
__device__ void warp_axpy(T* target, T factor, const T* source, int64_t length) {
  constexpr int kAtOnce = 4;
  int64_t k = lane();
  for (; k + (kAtOnce - 1) * kWarp < length; k += kAtOnce * kWarp) {
    T sums[kAtOnce];
    for (int u = 0; u < kAtOnce; ++u)
      sums[u] = target[k + u * kWarp] + factor * source[k + u * kWarp];
    for (int u = 0; u < kAtOnce; ++u) target[k + u * kWarp] = sums[u];
  }
  for (; k < length; k += kWarp) target[k] += factor * source[k];
}

// The warps that share a problem, and their barrier: those of one block, or of the whole grid.
struct BlockTeam {
  __device__ static int64_t warp() { return threadIdx.x / kWarp; }
  __device__ static int64_t warps() { return blockDim.x / kWarp; }
  __device__ static int64_t first_problem() { return blockIdx.x; }
  __device__ static int64_t problem_stride() { return gridDim.x; }
  __device__ static void sync() { __syncthreads(); }
};

struct GridTeam {
  __device__ static int64_t warp() { return thread_in_grid() / kWarp; }
  __device__ static int64_t warps() { return threads_in_grid() / kWarp; }
  __device__ static int64_t first_problem() { return 0; }
  __device__ static int64_t problem_stride() { return 1; }
  __device__ static void sync() { cooperative_groups::this_grid().sync(); }
};

}  // namespace concord
