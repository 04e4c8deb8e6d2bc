// Sweeps for joint graphs. A block is one entry of Omega in all the conditions, and the blocks of
// a colour class are updated at once. concord_torch/_kernels/fused.py does the same in plain torch.
#pragma once

#include <algorithm>
#include <deque>
#include <numeric>
#include <vector>

#include "node_states.h"

namespace concord {

// The proximal map of fuse times all pairwise distances. It keeps the order, in which the penalty
// is linear, so what remains is isotonic regression.
class FuseThreshold {
 public:
  explicit FuseThreshold(int count) : z(count), order_(count), sums_(count), starts_(count + 1) {}
  std::vector<double> z;

  void apply(double fuse) {
    const int count = int(z.size());
    std::iota(order_.begin(), order_.end(), 0);
    std::sort(order_.begin(), order_.end(), [&](int a, int b) { return z[a] < z[b]; });
    const auto level = [&](int pool) {
      const int begin = starts_[pool], end = starts_[pool + 1];
      return sums_[pool] / (end - begin) - fuse * (begin + end - count);
    };
    int pools = 0;
    for (int rank = 0; rank < count; ++rank) {
      sums_[pools] = z[order_[rank]];
      starts_[++pools] = rank + 1;
      for (; pools > 1 && level(pools - 2) >= level(pools - 1); --pools) {
        sums_[pools - 2] += sums_[pools - 1];
        starts_[pools - 1] = starts_[pools];
      }
    }
    for (int pool = 0; pool < pools; ++pool)
      for (int rank = starts_[pool]; rank < starts_[pool + 1]; ++rank)
        z[order_[rank]] = level(pool);
  }

 private:
  std::vector<int> order_;
  std::vector<double> sums_;
  std::vector<int> starts_;
};

template <typename T>
class FusedSweeps {
 public:
  FusedSweeps(const Rows& rows, const Edges& edges, const Schedule& schedule, const Fused& task,
              int threads)
      : task_(task),
        schedule_(schedule),
        p_(rows.p),
        size_(p_ + edges.count),
        count_(int(rows.nodes / p_)),
        threads_(threads),
        graph_(edges, schedule.order, 0, edges.count, 0, p_),
        values_(count_ * size_) {
    for (int c = 0; c < count_; ++c) {
      for (int64_t k = 0; k < size_; ++k)
        value(c, k) = element(task.iterates, c * size_ + source(k));
      states_.emplace_back(rows, c * p_, graph_, task.block_bytes / count_, threads);
      states_.back().rebuild(&value(c, 0));
    }
  }

  void run() {
    std::vector<FuseThreshold> scratch(threads_, FuseThreshold(count_));
    for (int64_t sweep = 1; sweep <= task_.sweeps; ++sweep) {
      for (int64_t c = 0; c < schedule_.classes; ++c)
        in_parallel(schedule_.starts[c], schedule_.starts[c + 1], scratch,
                    &FusedSweeps::update_edge);
      in_parallel(0, p_, scratch, &FusedSweeps::update_node);
      T* out = static_cast<T*>(task_.iterates) + sweep * count_ * size_;
      for (int c = 0; c < count_; ++c)
        for (int64_t k = 0; k < size_; ++k) out[c * size_ + source(k)] = T(value(c, k));
    }
  }

 private:
  const Fused& task_;
  const Schedule& schedule_;
  const int64_t p_, size_;
  const int count_, threads_;
  const Adjacency graph_;
  std::vector<double> values_;
  std::deque<NodeStates<T>> states_;

  static double element(const void* buffer, int64_t k) { return static_cast<const T*>(buffer)[k]; }
  double& value(int condition, int64_t k) { return values_[condition * size_ + k]; }
  double shift(int condition, int64_t i) const { return element(task_.shift, condition * p_ + i); }
  int64_t source(int64_t k) const { return k < p_ ? k : p_ + schedule_.order[k - p_]; }

  void in_parallel(int64_t begin, int64_t end, std::vector<FuseThreshold>& scratch,
                   void (FusedSweeps::*update)(int64_t, FuseThreshold&)) {
    const int parts = end - begin >= 64 ? threads_ : 1;
#pragma omp parallel for num_threads(parts) schedule(static)
    for (int part = 0; part < parts; ++part)
      for (int64_t k = (end - begin) * part / parts; k < (end - begin) * (part + 1) / parts; ++k)
        (this->*update)(begin + k, scratch[part]);
  }

  void update_edge(int64_t k, FuseThreshold& block) {
    const auto [i, j, index_in_i, index_in_j] = graph_.links[k];
    const double curvature = element(task_.curvature, source(p_ + k));
    for (int c = 0; c < count_; ++c) {
      const double both = states_[c].read(i, j, index_in_i) + states_[c].read(j, i, index_in_j);
      block.z[c] = (curvature - (shift(c, i) + shift(c, j)) / 2) * value(c, p_ + k) - both / 2;
    }
    block.apply(task_.fuse);
    const double lam = element(task_.lam, schedule_.order[k]);
    for (int c = 0; c < count_; ++c) {
      const double z = block.z[c];
      const double next =
          std::copysign(threshold_magnitude(std::fabs(z), curvature, lam, {kL1, kConcord, 0}), z);
      if (next == value(c, p_ + k)) continue;
      states_[c].update(i, j, index_in_i, next - value(c, p_ + k));
      states_[c].update(j, i, index_in_j, next - value(c, p_ + k));
      value(c, p_ + k) = next;
    }
  }

  void update_node(int64_t i, FuseThreshold& block) {
    const double curvature = element(task_.curvature, i);
    for (int c = 0; c < count_; ++c)
      block.z[c] = (curvature - shift(c, i)) * value(c, i) - states_[c].read(i, i, 0);
    block.apply(task_.fuse);
    for (int c = 0; c < count_; ++c) {
      const double next = log_barrier_root(-block.z[c], curvature);
      states_[c].update(i, i, 0, next - value(c, i));
      value(c, i) = next;
    }
  }
};

}  // namespace concord
