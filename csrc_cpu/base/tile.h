// The register tile of a matrix product: four rows by a few vectors.
#pragma once

#include <cstring>

#include "vectors.h"

namespace concord {

#if defined(__GNUC__) && !defined(CONCORD_STANDARD_CPP)
template <typename T>
using Vector [[gnu::vector_size(32)]] = T;

inline void prefetch(const void* address) { __builtin_prefetch(address); }
#else
template <typename T>
struct Vector {
  T lanes[kLanes<T>];

  void operator+=(const Vector& other) {
    for (int k = 0; k < kLanes<T>; ++k) lanes[k] += other.lanes[k];
  }
  friend Vector operator*(T factor, Vector vector) {
    for (T& lane : vector.lanes) lane *= factor;
    return vector;
  }
  friend Vector operator*(Vector left, const Vector& right) {
    for (int k = 0; k < kLanes<T>; ++k) left.lanes[k] *= right.lanes[k];
    return left;
  }
};

inline void prefetch(const void*) {}
#endif

constexpr int kTileHeight = 4, kTileVectors = 3;  // this fills the sixteen AVX2 registers

template <typename T>
struct Strided {
  T* data;
  int64_t stride;
};

// out[r][c] += the sum over k < depth of left[k][r] * right[k][c], or = if replace.
template <int vectors, typename T>
inline void multiply_tile(Strided<const T> left, Strided<const T> right, int64_t depth,
                          Strided<T> out, bool replace) {
  Vector<T> sums[kTileHeight * vectors] = {}, across;
  for (int64_t k = 0; k < depth; ++k, left.data += left.stride, right.data += right.stride) {
#pragma GCC unroll 12
    for (int s = 0; s < kTileHeight * vectors; ++s) {
      std::memcpy(&across, right.data + s % vectors * kLanes<T>, sizeof across);
      sums[s] += left.data[s / vectors] * across;
    }
  }
#pragma GCC unroll 12
  for (int s = 0; s < kTileHeight * vectors; ++s) {
    T* target = out.data + s / vectors * out.stride + s % vectors * kLanes<T>;
    Vector<T> total = sums[s];
    if (!replace) std::memcpy(&across, target, sizeof across), total += across;
    std::memcpy(target, &total, sizeof total);
  }
}

}  // namespace concord
