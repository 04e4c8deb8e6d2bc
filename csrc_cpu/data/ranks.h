// Sorts each variable, and gives each value its rank. See _data/transforms/ranks.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <numeric>
#include <vector>

namespace concord {

struct RankTask {
  const void* values;
  void* ordered;           // (variables, n), with infinity for missing values
  int64_t* doubled_ranks;  // (variables, n)
  int64_t variables, n, variable_stride, sample_stride;
};

// Each item holds the leading bits of a value above the value's index.
class RadixSorter {
 public:
  static constexpr int kIndexBits = 31;

  explicit RadixSorter(int64_t n) : items_(n), spare_(n) {}

  int64_t index_at(int64_t position) const { return items_[position] & kIndexMask; }

  template <typename T>
  void sort(const T* values) {
    for (size_t k = 0; k < items_.size(); ++k) items_[k] = (key_of(values[k]) & ~kIndexMask) | k;
    if (items_.size() < kFewestForRadix)
      std::sort(items_.begin(), items_.end());
    else
      for (int shift = kIndexBits; shift < 64; shift += kDigitBits) sort_by_digit(shift);
    const auto by_value = [&](uint64_t a, uint64_t b) {
      return values[a & kIndexMask] < values[b & kIndexMask];
    };
    // Values that share their leading bits may still be out of order.
    for (auto run = items_.begin(), end = run; run != items_.end(); run = end) {
      while (++end != items_.end() && (*end ^ *run) <= kIndexMask) continue;
      if (!std::is_sorted(run, end, by_value)) std::sort(run, end, by_value);
    }
  }

 private:
  static constexpr int kDigitBits = 11, kDigits = 1 << kDigitBits;
  static constexpr size_t kFewestForRadix = 100;
  static constexpr uint64_t kSign = uint64_t(1) << 63, kIndexMask = (uint64_t(1) << kIndexBits) - 1;
  std::vector<uint64_t> items_, spare_;

  // An integer that orders as the value does. Adding 0 turns -0 into +0.
  static uint64_t key_of(double value) {
    uint64_t bits;
    value += 0.0;
    std::memcpy(&bits, &value, sizeof bits);
    return bits ^ ((0 - (bits >> 63)) | kSign);
  }

  void sort_by_digit(int shift) {
    uint32_t starts[kDigits + 1] = {};
    for (const uint64_t item : items_) ++starts[1 + (item >> shift) % kDigits];
    std::partial_sum(starts, starts + kDigits, starts);
    for (const uint64_t item : items_) spare_[starts[(item >> shift) % kDigits]++] = item;
    items_.swap(spare_);
  }
};

// On entry `values` has one variable's values. On return it has them sorted.
template <typename T>
void rank_variable(T* values, int64_t* doubled_ranks, int64_t n, RadixSorter& sorter, T* scratch) {
  constexpr T kMissing = std::numeric_limits<T>::infinity();
  for (int64_t k = 0; k < n; ++k) scratch[k] = std::isnan(values[k]) ? kMissing : values[k];
  sorter.sort(scratch);
  for (int64_t k = 0; k < n; ++k) values[k] = scratch[sorter.index_at(k)];
  const int64_t count = std::lower_bound(values, values + n, kMissing) - values;
  for (int64_t below = 0, up_to = 0; below < n; below = up_to) {
    while (++up_to < n && values[up_to] == values[below]) continue;
    int64_t rank = below < count ? below + up_to + 1 : 0;
    if (count < n) rank = (rank * (n + 1) + (count + 1) / 2) / (count + 1);
    for (int64_t k = below; k < up_to; ++k) doubled_ranks[sorter.index_at(k)] = rank;
  }
}

template <typename T>
void rank(const RankTask& task, int threads) {
  constexpr int64_t kGroup =
      32;  // the input is copied in squares of this side, as it may be transposed
  const int64_t n = task.n;
  const int parts =
      task.variables * n > (1 << 13) ? int(std::min<int64_t>(threads, task.variables)) : 1;
  const T* values = static_cast<const T*>(task.values);
  T* ordered = static_cast<T*>(task.ordered);
  std::vector<RadixSorter> sorters(parts, RadixSorter(n));
  std::vector<T> scratch(parts * n);
#pragma omp parallel for num_threads(parts) schedule(static)
  for (int part = 0; part < parts; ++part)
    for (int64_t first = task.variables * part / parts, end = task.variables * (part + 1) / parts;
         first < end; first += kGroup) {
      const int64_t last = std::min(first + kGroup, end);
      for (int64_t top = 0; top < n; top += kGroup)
        for (int64_t j = first; j < last; ++j)
          for (int64_t k = top; k < std::min(top + kGroup, n); ++k)
            ordered[j * n + k] = values[j * task.variable_stride + k * task.sample_stride];
      for (int64_t j = first; j < last; ++j)
        rank_variable(ordered + j * n, task.doubled_ranks + j * n, n, sorters[part],
                      scratch.data() + part * n);
    }
}

}  // namespace concord
