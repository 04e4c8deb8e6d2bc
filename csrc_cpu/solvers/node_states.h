// Keeps (Omega S)_ij at hand for every pair of the working set while Omega changes.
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
        places_(graph.nodes()) {
    int64_t limit = is_covariance_ ? width_ / 2 : 2 * width_;
    while (limit > 0 && block_entries(limit) * int64_t(sizeof(T)) > block_bytes)
      limit = limit * 3 / 4;
    blocks_ = allocate<T>(block_entries(limit));
    // Rows in double may serve states in float. They are copied, unless blocks only pick from them.
    const double* wide = nullptr;
    if (rows.is_double && sizeof(T) < sizeof(double))
      wide = static_cast<const double*>(rows.basis) + first_node * width_;
    bool needs_rows = !is_covariance_;
    int64_t state_size = 0;
    for (int64_t i = 0; i < graph.nodes(); ++i) {
      places_[i].length = padded(graph.size(i) <= limit ? graph.size(i) : width_);
      state_size += spaced(places_[i].length);
      work_ += places_[i].length * graph.size(i);
      needs_rows |= graph.size(i) > limit;
    }
    states_ = allocate<T>(state_size);
    T* block = blocks_.get();
    T* state = states_.get();
    for (int64_t i = 0; i < graph.nodes(); ++i) {
      places_[i].state = state;
      state += spaced(places_[i].length);
      places_[i].block = graph.size(i) <= limit ? block : nullptr;
      if (places_[i].block) block += graph.size(i) * places_[i].length;
    }
    threads_ = work_ > kParallelWork ? threads : 1;
    if (wide && needs_rows) {
      narrowed_ = allocate<T>(graph.nodes() * width_);
      std::copy_n(wide, graph.nodes() * width_, narrowed_.get());
      basis_ = narrowed_.get(), wide = nullptr;
    }
#pragma omp parallel for num_threads(threads_) schedule(dynamic, 8)
    for (int64_t i = 0; i < graph.nodes(); ++i) {
      if (!places_[i].block) continue;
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

  double read(int64_t i, int64_t j, int64_t place) const {
    const Place& node = places_[i];
    if (node.block) return node.state[place];
    return is_covariance_ ? node.state[j] : dot(node.state, basis_ + j * width_, width_);
  }

  // Records that omega_ij grew by change.
  [[gnu::always_inline]] void push(int64_t i, int64_t j, int64_t place, double change) {
    const Place& node = places_[i];
    if (node.block)
      padded_axpy(node.state, T(change), node.block + place * node.length, node.length);
    else
      axpy(node.state, T(change), basis_ + j * width_, width_);
  }

  // Starts to fetch what a push at this place will read.
  void prefetch([[maybe_unused]] int64_t i, [[maybe_unused]] int64_t place) const {
#ifdef __GNUC__
    const Place& node = places_[i];
    for (int64_t k = 0; node.block && k < node.length; k += 64 / sizeof(T))
      __builtin_prefetch(node.block + place * node.length + k);
#endif
  }

  void clear(int64_t i) { std::fill_n(places_[i].state, places_[i].length, T(0)); }

  void rebuild(const double* values) {
#pragma omp parallel for num_threads(threads_) schedule(dynamic, 32)
    for (int64_t i = 0; i < graph_.nodes(); ++i) {
      clear(i);
      for (int64_t place = 0; place < graph_.size(i); ++place) {
        const int64_t slot = graph_.starts[i] + place;
        const double value = values[graph_.variable[slot]];
        if (value != 0) push(i, graph_.neighbour[slot], place, value);
      }
    }
  }

  // (Omega S Omega)_ii
  double energy(int64_t i, const double* values) const {
    const Place& node = places_[i];
    if (!node.block && !is_covariance_) return dot(node.state, node.state, width_);
    double total = 0;
    for (int64_t place = 0; place < graph_.size(i); ++place) {
      const int64_t slot = graph_.starts[i] + place;
      total += values[graph_.variable[slot]] * read(i, graph_.neighbour[slot], place);
    }
    return total;
  }

 private:
  struct Place {
    T* state;
    T* block;
    int64_t length;
  };
  const Adjacency& graph_;
  const T* basis_;
  int64_t width_, work_ = 0;
  bool is_covariance_;
  int threads_;
  std::vector<Place> places_;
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

  template <typename Given>
  void gather_block(int64_t i, const Given* basis) {
    const int32_t* neighbour = graph_.neighbour.data() + graph_.starts[i];
    const int64_t size = graph_.size(i), length = places_[i].length;
    for (int64_t a = 0; a < size; ++a) {
      T* out = places_[i].block + a * length;
      const Given* row = basis + neighbour[a] * width_;
      for (int64_t b = 0; b < size; ++b) out[b] = T(row[neighbour[b]]);
      for (int64_t b = size; b < length; ++b) out[b] = 0;
    }
  }

  void compute_block(int64_t i) {
    std::fill_n(places_[i].block, graph_.size(i) * places_[i].length, T(0));
    products_of_rows(basis_, width_, graph_.neighbour.data() + graph_.starts[i], graph_.size(i),
                     places_[i].block, places_[i].length);
  }
};

}  // namespace concord
