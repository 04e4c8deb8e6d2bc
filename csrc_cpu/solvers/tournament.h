// A random order of the edges that threads can share, whatever their number.
//
// The nodes are split into groups, which meet as in a round robin. A match is the edges between two
// groups. Matches of one round share no node, and a thread keeps to a few nodes for a whole match.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <vector>

#include "../base/operands.h"

namespace concord {

// SplitMix64's finaliser. The standard library's shuffles differ between compilers.
inline uint64_t scrambled(uint64_t x) {
  x += 0x9e3779b97f4a7c15u;
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9u;
  x = (x ^ x >> 27) * 0x94d049bb133111ebu;
  return x ^ x >> 31;
}

template <typename Index>
void shuffle(Index* items, int64_t count, uint64_t seed) {
  seed = scrambled(seed);
  for (int64_t k = count; k > 1; --k) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    std::swap(items[k - 1], items[(seed >> 32) * uint64_t(k) >> 32]);
  }
}

class Tournament {
 public:
  // Takes edges [begin, end), of the nodes from first_node.
  Tournament(const Edges& edges, int64_t begin, int64_t end, int64_t first_node, int64_t nodes)
      : Tournament(edges, begin, end, first_node, nodes,
                   std::clamp<int64_t>(int64_t(std::sqrt((end - begin) / kMatchSize)), 1, 32)) {}

  Tournament(const Edges& edges, int64_t begin, int64_t end, int64_t first_node, int64_t nodes,
             int64_t matches_per_round)
      : half_(matches_per_round), starts_(rounds() * half_ + 1), order_(end - begin) {
    std::vector<int32_t> group(nodes);
    for (int64_t i = 0; i < nodes; ++i) group[i] = int32_t(i % (2 * half_));
    shuffle(group.data(), nodes, 0);
    std::vector<int32_t> table(4 * half_ * half_), match(end - begin);
    const int64_t last = 2 * half_ - 1;  // it sits at the centre of the circle
    const auto meet = [&](int64_t a, int64_t b, int64_t number) {
      table[a * 2 * half_ + b] = table[b * 2 * half_ + a] = int32_t(number);
    };
    for (int64_t round = 0; round < last; ++round)
      for (int64_t k = 0; k < half_; ++k)
        meet((round + k) % last, k ? (round + last - k) % last : last, round * half_ + k);
    for (int64_t a = 0; a <= last; ++a) meet(a, a, table[a * 2 * half_ + (a ? 0 : last)]);
    for (int64_t k = begin; k < end; ++k) {
      const int64_t a = group[edges.first[k] - first_node], b = group[edges.second[k] - first_node];
      ++starts_[(match[k - begin] = table[a * 2 * half_ + b]) + 1];
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    std::vector<int64_t> next = starts_;
    for (int64_t k = begin; k < end; ++k) order_[next[match[k - begin]]++] = k;
  }

  int64_t rounds() const { return 2 * half_ - 1; }
  int64_t matches_per_round() const { return half_; }
  int64_t start(int64_t match) const { return starts_[match]; }
  const std::vector<int64_t>& order() const { return order_; }

 private:
  static constexpr double kMatchSize = 400;
  const int64_t half_;
  std::vector<int64_t> starts_, order_;
};

}  // namespace concord
