// Each node's neighbours, and a greedy colouring of the edges.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "operands.h"

namespace concord {

inline int64_t edges_before(const Edges& edges, int64_t node) {
  return std::lower_bound(edges.first, edges.first + edges.count, node) - edges.first;
}

// An edge, with its index in each end's list of neighbours.
struct Link {
  int32_t i, j, index_in_i, index_in_j;
};

// Index 0 of every list is the node itself. variable indexes the values: diagonal, then links.
struct Adjacency {
  std::vector<Link> links;
  std::vector<int64_t> starts, variable;
  std::vector<int32_t> neighbour;

  // Takes edges [begin, end) of the order, and numbers the nodes from first_node.
  Adjacency(const Edges& edges, const int64_t* order, int64_t begin, int64_t end,
            int64_t first_node, int64_t nodes)
      : links(end - begin),
        starts(nodes + 1),
        variable(nodes + 2 * (end - begin)),
        neighbour(variable.size()) {
    std::vector<int32_t> size(nodes, 1);
    for (int64_t k = begin; k < end; ++k) {
      const int64_t edge = order ? order[k] : k;
      const auto i = int32_t(edges.first[edge] - first_node);
      const auto j = int32_t(edges.second[edge] - first_node);
      links[k - begin] = {i, j, size[i]++, size[j]++};
    }
    for (int64_t i = 0; i < nodes; ++i) {
      starts[i + 1] = starts[i] + size[i];
      neighbour[starts[i]] = int32_t(i);
      variable[starts[i]] = i;
    }
    for (size_t k = 0; k < links.size(); ++k) {
      const Link& link = links[k];
      const int64_t in_i = starts[link.i] + link.index_in_i,
                    in_j = starts[link.j] + link.index_in_j;
      neighbour[in_i] = link.j;
      neighbour[in_j] = link.i;
      variable[in_i] = variable[in_j] = nodes + int64_t(k);
    }
  }

  int64_t nodes() const { return int64_t(starts.size()) - 1; }
  int64_t size(int64_t i) const { return starts[i + 1] - starts[i]; }
};

// Gives each edge the lowest colour free at both ends: at most 2 * (largest degree) - 1 colours.
inline void colour_edges(const Edges& edges, int64_t nodes, int64_t* colours) {
  std::vector<std::vector<uint64_t>> used(nodes);
  for (int64_t edge = 0; edge < edges.count; ++edge) {
    auto &a = used[edges.first[edge]], &b = used[edges.second[edge]];
    for (size_t word = 0;; ++word) {
      if (a.size() == word) a.push_back(0);
      if (b.size() == word) b.push_back(0);
      const uint64_t free = ~(a[word] | b[word]);
      if (!free) continue;
      int bit = 0;
      while (!(free >> bit & 1)) ++bit;
      a[word] |= uint64_t(1) << bit;
      b[word] |= uint64_t(1) << bit;
      colours[edge] = int64_t(word) * 64 + bit;
      break;
    }
  }
}

}  // namespace concord
