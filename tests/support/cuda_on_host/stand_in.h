// Just enough of CUDA to run the kernels on the host. Every CUDA thread is a real thread, and all
// blocks run at once, so the thread sanitizer sees exactly the races that the barriers leave.
#pragma once

#include <pthread.h>

#include <cstdio>
#include <cstring>
#include <deque>
#include <thread>
#include <vector>

#define __global__
#define __device__

namespace stand_in {

struct Barrier {
  pthread_barrier_t handle;
  explicit Barrier(unsigned count) { pthread_barrier_init(&handle, nullptr, count); }
  ~Barrier() { pthread_barrier_destroy(&handle); }
  void sync() { pthread_barrier_wait(&handle); }
};

struct Warp {
  Barrier barrier{32};
  double posted[2][32];  // two sets, so that one barrier to an exchange is enough
};

struct Index {
  unsigned x;
};

inline thread_local Warp* warp;
inline thread_local Barrier *block, *grid;
inline thread_local unsigned exchanges;

}  // namespace stand_in

inline thread_local stand_in::Index threadIdx, blockIdx, blockDim, gridDim;

namespace stand_in {

inline const double* exchange(unsigned mask, double value) {
  if (mask != 0xffffffffu) std::abort();
  double* posted = warp->posted[exchanges++ % 2];
  posted[threadIdx.x % 32] = value;
  warp->barrier.sync();
  return posted;
}

// A GPU so small that the kernels' stride loops have to go round more than once.
struct Device {
  bool can_cooperate() const { return true; }

  template <typename Args>
  int64_t resident_blocks(void (*)(Args), int) const {
    return 3;
  }

  template <typename Args>
  void launch(void (*kernel)(Args), unsigned blocks, int threads, Args args) const {
    run(kernel, blocks, threads, args, nullptr);
  }

  template <typename Args>
  void launch_cooperative(void (*kernel)(Args), unsigned blocks, int threads, Args args) const {
    if (blocks > resident_blocks(kernel, threads)) std::abort();
    Barrier everyone(blocks * threads);
    run(kernel, blocks, threads, args, &everyone);
  }

  template <typename Args>
  static void run(void (*kernel)(Args), unsigned blocks, unsigned threads, Args args,
                  Barrier* all) {
    std::fprintf(stderr, "launch %s %u %u\n", all ? "cooperative" : "plain", blocks, threads);
    std::deque<Warp> warps(blocks * threads / 32);
    std::deque<Barrier> barriers;
    for (unsigned b = 0; b < blocks; ++b) barriers.emplace_back(threads);
    std::vector<std::thread> running;
    for (unsigned t = 0; t < blocks * threads; ++t)
      running.emplace_back([&, t] {
        threadIdx.x = t % threads, blockIdx.x = t / threads, blockDim.x = threads,
        gridDim.x = blocks;
        warp = &warps[t / 32], block = &barriers[t / threads], grid = all;
        kernel(args);
      });
    for (std::thread& thread : running) thread.join();
  }
};

}  // namespace stand_in

inline void __syncthreads() { stand_in::block->sync(); }
inline void __syncwarp() { stand_in::warp->barrier.sync(); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(int(bits)); }

template <typename T>
T __shfl_sync(unsigned mask, T value, int source) {
  return T(stand_in::exchange(mask, value)[source]);
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return __shfl_sync(mask, value, (threadIdx.x % 32) ^ distance);
}

inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const double* votes = stand_in::exchange(mask, vote);
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= unsigned(votes[lane]) << lane;
  return bits;
}

namespace cooperative_groups {
inline stand_in::Barrier& this_grid() {
  if (!stand_in::grid) std::abort();  // a grid barrier outside a cooperative launch
  return *stand_in::grid;
}
}  // namespace cooperative_groups
