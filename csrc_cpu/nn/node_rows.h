// A dense matrix with a row for each node, padded with zeros so that no loop has a remainder.
#pragma once

#include <algorithm>
#include <cstring>

#include "../base/buffer.h"
#include "../base/tile.h"

namespace concord {

template <typename Lanes>
inline Lanes& load(Lanes& vector, const void* from) {
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename T>
class NodeRows {
 public:
  static constexpr int kVectors = 4;
  static constexpr int64_t kStrip = kVectors * kLanes<T>;  // the width is a multiple of this

  NodeRows(int64_t nodes, int64_t columns)
      : nodes_(nodes),
        columns_(columns),
        width_((columns + kStrip - 1) / kStrip * kStrip),
        // Rows a power of two apart would compete for the same few cache sets.
        stride_(width_ + 64 / sizeof(T)),
        data_(allocate<T>(nodes * stride_)) {}

  int64_t nodes() const { return nodes_; }
  int64_t columns() const { return columns_; }
  int64_t width() const { return width_; }
  T* operator[](int64_t i) { return data_.get() + i * stride_; }
  const T* operator[](int64_t i) const { return data_.get() + i * stride_; }

  // Takes the transpose of a contiguous (columns, nodes) matrix.
  void read_transposed(const T* from, int threads) {
    for (int64_t i = 0; i < nodes_; ++i)
      std::fill((*this)[i] + columns_, (*this)[i] + width_, T(0));
    by_tiles(threads, [&](int64_t i, int64_t k) { (*this)[i][k] = from[k * nodes_ + i]; });
  }

  // Writes the transpose, with each node's values multiplied by its factor.
  void write_transposed(const double* factor, T* to, int threads) const {
    by_tiles(threads,
             [&](int64_t i, int64_t k) { to[k * nodes_ + i] = T((*this)[i][k] * factor[i]); });
  }

 private:
  int64_t nodes_, columns_, width_, stride_;
  Buffer<T> data_;

  template <typename Copy>
  void by_tiles(int threads, Copy copy) const {
    constexpr int64_t kSide = 32;
#pragma omp parallel for num_threads(threads) schedule(static)
    for (int64_t top = 0; top < nodes_; top += kSide)
      for (int64_t k = 0; k < columns_; ++k)
        for (int64_t i = top; i < std::min(top + kSide, nodes_); ++i) copy(i, k);
  }
};

}  // namespace concord
