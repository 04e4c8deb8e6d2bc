// Keeps (Omega S)_ij up to date for every pair of the working set while Omega changes.
//
// A node with few neighbours gets its own small block S[neighbours, neighbours], so that an update
// costs its degree. A hub keeps a whole row instead, of Omega S in the covariance form or of the
// residuals in the data form, so that an update never costs more than the width of the basis.
#pragma once

#include <algorithm>
#include <vector>

#include "../base/adjacency.h"
#include "../base/buffer.h"
#include "../base/vectors.h"

namespace concord {

template <typename T>
class NodeStates {
 public:
  NodeStates(const Rows& rows, int64_t first_node, const Adjacency& graph, int64_t block_bytes,
             int threads)
      : graph_(graph),
        basis_(static_cast<const T*>(rows.basis) + first_node * rows.width),
        width_(rows.width),
        is_covariance_(rows.is_covariance),
        storage_(graph.nodes()) {
    int64_t limit = is_covariance_ ? width_ / 2 : 2 * width_;
    while (limit > 0 && block_entries(limit) * int64_t(sizeof(T)) > block_bytes)
      limit = limit * 3 / 4;
    blocks_ = allocate<T>(block_entries(limit));
    // Float states may come from double rows. Those are converted, unless only blocks are needed.
    const double* wide = nullptr;
    if (rows.is_double && sizeof(T) < sizeof(double))
      wide = static_cast<const double*>(rows.basis) + first_node * width_;
    bool needs_rows = !is_covariance_;
    int64_t state_size = 0;
    for (int64_t i = 0; i < graph.nodes(); ++i) {
      storage_[i].length = padded(graph.size(i) <= limit ? graph.size(i) : width_);
      state_size += spaced(storage_[i].length);
      work_ += storage_[i].length * graph.size(i);
      needs_rows |= graph.size(i) > limit;
    }
    states_ = allocate<T>(state_size);
    T* block = blocks_.get();
    T* state = states_.get();
    for (int64_t i = 0; i < graph.nodes(); ++i) {
      storage_[i].state = state;
      state += spaced(storage_[i].length);
      storage_[i].block = graph.size(i) <= limit ? block : nullptr;
      if (storage_[i].block) block += graph.size(i) * storage_[i].length;
    }
    threads_ = work_ > kParallelWork ? threads : 1;
    if (wide && needs_rows) {
      narrowed_ = allocate<T>(graph.nodes() * width_);
      std::copy_n(wide, graph.nodes() * width_, narrowed_.get());
      basis_ = narrowed_.get(), wide = nullptr;
    }
#pragma omp parallel for num_threads(threads_) schedule(dynamic, 8)
    for (int64_t i = 0; i < graph.nodes(); ++i) {
      if (!storage_[i].block) continue;
      if (!is_covariance_)
        compute_block(i);
      else if (wide)
        gather_block(i, wide);
      else
        gather_block(i, basis_);
    }
  }

  int threads() const { return threads_; }
  int64_t work_per_sweep() const { return work_ + 32 * int64_t(graph_.variable.size()); }

  double read(int64_t i, int64_t j, int64_t index) const {
    const Storage& node = storage_[i];
    if (node.block) return node.state[index];
    return is_covariance_ ? node.state[j] : dot(node.state, basis_ + j * width_, width_);
  }

  // Updates the state of node i after change was added to omega_ij.
  [[gnu::always_inline]] void update(int64_t i, int64_t j, int64_t index, double change) {
    const Storage& node = storage_[i];
    if (node.block)
      padded_axpy(node.state, T(change), node.block + index * node.length, node.length);
    else
      axpy(node.state, T(change), basis_ + j * width_, width_);
  }

  // Starts to fetch what an update at this index will read.
  void prefetch([[maybe_unused]] int64_t i, [[maybe_unused]] int64_t index) const {
#ifdef __GNUC__
    const Storage& node = storage_[i];
    for (int64_t k = 0; node.block && k < node.length; k += 64 / sizeof(T))
      __builtin_prefetch(node.block + index * node.length + k);
#endif
  }

  void clear(int64_t i) { std::fill_n(storage_[i].state, storage_[i].length, T(0)); }

  void rebuild(const double* values) {
#pragma omp parallel for num_threads(threads_) schedule(dynamic, 32)
    for (int64_t i = 0; i < graph_.nodes(); ++i) {
      clear(i);
      for (int64_t index = 0; index < graph_.size(i); ++index) {
        const int64_t slot = graph_.starts[i] + index;
        const double value = values[graph_.variable[slot]];
        if (value != 0) update(i, graph_.neighbour[slot], index, value);
      }
    }
  }

  // Returns (Omega S Omega)_ii.
  double quadratic_form(int64_t i, const double* values) const {
    const Storage& node = storage_[i];
    if (!node.block && !is_covariance_) return dot(node.state, node.state, width_);
    double total = 0;
    for (int64_t index = 0; index < graph_.size(i); ++index) {
      const int64_t slot = graph_.starts[i] + index;
      total += values[graph_.variable[slot]] * read(i, graph_.neighbour[slot], index);
    }
    return total;
  }

 private:
  struct Storage {
    T* state;
    T* block;
    int64_t length;
  };
  const Adjacency& graph_;
  const T* basis_;
  int64_t width_, work_ = 0;
  bool is_covariance_;
  int threads_;
  std::vector<Storage> storage_;
  Buffer<T> blocks_, states_, narrowed_;

  static int64_t padded(int64_t size) { return (size + kLanes<T> - 1) / kLanes<T> * kLanes<T>; }

  // Rows a power of two apart would compete for the same few cache sets.
  static int64_t spaced(int64_t length) { return length % 32 ? length : length + 2 * kLanes<T>; }

  int64_t block_entries(int64_t limit) const {
    int64_t total = 0;
    for (int64_t i = 0; i < graph_.nodes(); ++i)
      if (graph_.size(i) <= limit) total += graph_.size(i) * padded(graph_.size(i));
    return total;
  }

  template <typename Source>
  void gather_block(int64_t i, const Source* basis) {
    const int32_t* neighbour = graph_.neighbour.data() + graph_.starts[i];
    const int64_t size = graph_.size(i), length = storage_[i].length;
    for (int64_t a = 0; a < size; ++a) {
      T* out = storage_[i].block + a * length;
      const Source* row = basis + neighbour[a] * width_;
      for (int64_t b = 0; b < size; ++b) out[b] = T(row[neighbour[b]]);
      for (int64_t b = size; b < length; ++b) out[b] = 0;
    }
  }

  void compute_block(int64_t i) {
    std::fill_n(storage_[i].block, graph_.size(i) * storage_[i].length, T(0));
    products_of_rows(basis_, width_, graph_.neighbour.data() + graph_.starts[i], graph_.size(i),
                     storage_[i].block, storage_[i].length);
  }
};

}  // namespace concord
