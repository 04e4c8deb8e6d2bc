// Omega on a working set, with the values of one sweep earlier, and its product with dense rows.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "node_rows.h"

namespace concord {

template <typename T>
struct Entry {
  int32_t i, j;
  T value, previous;

  bool operator<(const Entry& other) const { return i != other.i ? i < other.i : j < other.j; }
};

template <typename T>
struct Iterate {
  std::vector<Entry<T>> diagonal, pairs;  // the pairs have i < j, and are sorted

  explicit Iterate(int64_t p) : diagonal(p) {
    for (int32_t i = 0; i < p; ++i) diagonal[i] = {i, i, 1, 1};
  }

  int64_t edges() const {
    return std::count_if(pairs.begin(), pairs.end(), [](auto& pair) { return pair.value != 0; });
  }

  void drop_idle_pairs() {
    const auto is_idle = [](auto& pair) { return pair.value == 0 && pair.previous == 0; };
    pairs.erase(std::remove_if(pairs.begin(), pairs.end(), is_idle), pairs.end());
  }

  // Takes sorted pairs that are not yet in the working set.
  void add(const std::vector<Entry<T>>& more) {
    const auto middle = pairs.insert(pairs.end(), more.begin(), more.end());
    std::inplace_merge(pairs.begin(), middle, pairs.end());
  }
};

// The edges of an iterate, in compressed rows with both triangles.
template <typename T>
class EdgeRows {
 public:
  explicit EdgeRows(const Iterate<T>& omega, T Entry<T>::*field = &Entry<T>::value)
      : starts_(omega.diagonal.size() + 1) {
    for (const auto& pair : omega.pairs)
      if (pair.*field != 0) ++starts_[pair.i + 1], ++starts_[pair.j + 1];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    terms_.resize(starts_.back());
    std::vector<int64_t> next = starts_;
    for (const auto& pair : omega.pairs) {
      if (pair.*field == 0) continue;
      terms_[next[pair.i]++] = {pair.j, pair.*field};
      terms_[next[pair.j]++] = {pair.i, pair.*field};
    }
  }

  struct Term {
    int32_t neighbour;
    T value;
  };
  const Term* begin(int64_t i) const { return terms_.data() + starts_[i]; }
  const Term* end(int64_t i) const { return begin(i + 1); }

  // out = (Omega without its diagonal) rows. One strip of all the rows stays in the cache.
  void multiply(const NodeRows<T>& rows, NodeRows<T>& out, int threads) const {
    constexpr int kVectors = NodeRows<T>::kVectors;
#pragma omp parallel num_threads(threads)
    for (int64_t left = 0; left < rows.width(); left += NodeRows<T>::kStrip) {
#pragma omp for schedule(static) nowait
      for (int64_t i = 0; i < rows.nodes(); ++i) {
        Vector<T> sums[kVectors] = {}, part;
        for (const Term* term = begin(i); term != end(i); ++term) {
          const T* row = rows[term->neighbour] + left;
#pragma GCC unroll 4
          for (int v = 0; v < kVectors; ++v)
            sums[v] += term->value * load(part, row + v * kLanes<T>);
        }
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) {
          part = sums[v];
          std::memcpy(out[i] + left + v * kLanes<T>, &part, sizeof part);
        }
      }
    }
  }

 private:
  std::vector<int64_t> starts_;
  std::vector<Term> terms_;
};

}  // namespace concord
