// Coordinate descent in a fresh random order at each sweep, with momentum from sweep to sweep.
//
// On correlated data a fixed order passes the same error round and round. The gradient of each
// variable is held in double. Only what one sweep adds to it goes through the nodes' blocks of S,
// which can therefore be in float: half the memory to read, and twice the lanes.
#pragma once

#include <algorithm>
#include <limits>
#include <numeric>
#include <vector>

#include "node_states.h"
#include "tournament.h"

namespace concord {

// One problem of the batch, under CONCORD's loss and an L1 penalty.
template <typename T>
class ShuffledDescent {
 public:
  static bool suits(const Rows& rows, const Descent& task) {
    const T* table = static_cast<const T*>(task.nodes);
    bool is_plain = task.shuffle && task.rules.penalty == kL1 && task.rules.diagonal == kConcord;
    for (int64_t i = 0; i < rows.nodes && is_plain; ++i, table += 4)
      is_plain = table[0] > 1e-8 && table[0] < 1e8 && table[2] == 1;  // within float's range
    return is_plain;
  }

  ShuffledDescent(const Rows& rows, const Edges& edges, const Descent& task, int64_t problem,
                  int64_t block_bytes, int threads)
      : task_(task),
        rows_(rows),
        p_(rows.p),
        first_node_(problem * rows.p),
        begin_(edges_before(edges, first_node_)),
        count_(edges_before(edges, first_node_ + p_) - begin_),
        tournament_(edges, begin_, begin_ + count_, first_node_, p_),
        graph_(edges, tournament_.order().data(), 0, count_, first_node_, p_),
        changes_(rows, first_node_, graph_, block_bytes, threads),
        variables_(p_ + count_),
        visits_(count_),
        rounds_(tournament_.rounds()),
        tallies_((p_ + count_) / kChunk + 1) {
    const T* table = static_cast<const T*>(task.nodes) + 4 * first_node_;
    for (int64_t k = 0; k < p_ + count_; ++k) {
      const int64_t i = k < p_ ? k : graph_.links[k - p_].i,
                    j = k < p_ ? k : graph_.links[k - p_].j;
      Variable& own = variables_[k];
      own.value = static_cast<const T*>(task.values)[source(k)];
      own.lam = k < p_ ? 0 : static_cast<const T*>(task.lam)[source(k) - rows.nodes];
      own.curvature = (double(table[4 * i]) + table[4 * j]) / 2;
      own.shift = (double(table[4 * i + 1]) + table[4 * j + 1]) / 2;
    }
    std::iota(visits_.begin(), visits_.end(), 0);
    std::iota(rounds_.begin(), rounds_.end(), 0);
  }

  int64_t work_per_sweep() const { return changes_.work_per_sweep() / 4; }

  // Stops early once it has done about max_work multiply-adds, or if rounding ends its progress.
  void run(int64_t max_work, int64_t& sweeps, double& residual) {
    const int64_t limit = std::min(task_.max_sweeps, max_work / work_per_sweep() + 1);
    double anchored = std::numeric_limits<double>::infinity(), run = 0;
    refresh();
    for (sweeps = 1;; ++sweeps) {
      const Tally tally = sweep(run / (run + kLag), uint64_t(task_.seed + sweeps));
      residual = tally.residual;
      if (sweeps == 1) anchored = residual;
      if (residual < kRefreshed * anchored) {
        refresh();
        anchored = residual;
      }
      if (residual <= task_.tol || sweeps >= limit || !(residual < kDiverged)) break;
      if (tally.rise > 0 && run == 0 && residual < tally.rounding) {
        residual = task_.tol;  // nothing more can be had; the caller measures what was reached
        break;
      }
      run = tally.rise > 0 || tally.braking > 0 ? std::floor(run * kKept) : run + 1;
    }
    for (int64_t k = 0; k < p_ + count_; ++k)
      static_cast<T*>(task_.values)[source(k)] = T(variables_[k].value);
  }

 private:
  // pull is the gradient of the quadratic term. The speeds are what the last sweep added.
  struct Variable {
    double value, speed = 0, pull, pull_speed = 0, next, lam, curvature, shift;
  };
  struct Tally {
    double residual = 0, rise = 0, rounding = 0, braking = 0;
  };
  static constexpr int64_t kChunk = 512, kAhead = 4;
  // Momentum grows with the run of good sweeps, and a sweep that overshoots cuts the run short.
  static constexpr double kLag = 4, kKept = 0.6, kCaution = 1.08;
  static constexpr double kRefreshed =
      1e-4;  // float's errors in the pulls are far below this share
  const Descent& task_;
  const Rows& rows_;
  const int64_t p_, first_node_, begin_, count_;
  const Tournament tournament_;
  const Adjacency graph_;
  NodeStates<float> changes_;
  std::vector<Variable> variables_;
  std::vector<int32_t> visits_, rounds_;
  std::vector<Tally> tallies_;

  int64_t source(int64_t k) const {
    return k < p_ ? first_node_ + k : rows_.nodes + tournament_.order()[k - p_];
  }

  // Computes the pulls from S itself.
  void refresh() {
    const int64_t width = rows_.width;
    const T* basis = static_cast<const T*>(rows_.basis) + first_node_ * width;
    const int parts = changes_.threads();
    std::vector<double> by_slot(graph_.variable.size());
    std::vector<T> residuals(parts * width);
#pragma omp parallel for num_threads(parts) schedule(static)
    for (int part = 0; part < parts; ++part)
      for (int64_t i = part; i < p_; i += parts) {
        const int64_t start = graph_.starts[i], size = graph_.size(i);
        const int32_t* neighbour = graph_.neighbour.data() + start;
        double* out = by_slot.data() + start;
        const bool is_picked = rows_.is_covariance && width > kLanes<T> * size;
        T* own = is_picked ? nullptr : residuals.data() + part * width;
        if (own) std::fill_n(own, width, T(0));
        for (int64_t a = 0; a < size; ++a) {
          const double value = variables_[graph_.variable[start + a]].value;
          const T* row = basis + neighbour[a] * width;
          if (value == 0) continue;
          if (own) axpy(own, T(value), row, width);
          for (int64_t b = 0; !own && b < size; ++b) out[b] += value * row[neighbour[b]];
        }
        for (int64_t a = 0; own && a < size; ++a)
          out[a] = rows_.is_covariance ? own[neighbour[a]]
                                       : dot(own, basis + neighbour[a] * width, width);
      }
    for (int64_t i = 0; i < p_; ++i) variables_[i].pull = by_slot[graph_.starts[i]];
    for (int64_t k = 0; k < count_; ++k) {
      const auto [i, j, in_i, in_j] = graph_.links[k];
      variables_[p_ + k].pull =
          (by_slot[graph_.starts[i] + in_i] + by_slot[graph_.starts[j] + in_j]) / 2;
    }
    for (Variable& own : variables_) own.pull += own.shift * own.value;
  }

  double change_of_edge(const Link& link) const {
    return (changes_.read(link.i, link.j, link.place_in_i) +
            changes_.read(link.j, link.i, link.place_in_j)) /
           2;
  }

  void play(int64_t match, double momentum, uint64_t seed) {
    const int64_t begin = tournament_.start(match), end = tournament_.start(match + 1);
    shuffle(visits_.data() + begin, end - begin, seed << 20 | uint64_t(match));
    for (int64_t at = begin; at < end; ++at) {
      if (at + kAhead < end && variables_[p_ + visits_[at + kAhead]].value != 0) {
        const Link& soon = graph_.links[visits_[at + kAhead]];
        changes_.prefetch(soon.i, soon.place_in_i), changes_.prefetch(soon.j, soon.place_in_j);
      }
      const Link& link = graph_.links[visits_[at]];
      Variable& own = variables_[p_ + visits_[at]];
      const double ahead = own.value + momentum * own.speed, curvature = own.curvature * kCaution;
      const double gradient = own.pull + momentum * own.pull_speed + change_of_edge(link);
      const double drawn = curvature * ahead - gradient;
      own.next =
          std::copysign(shrink(std::fabs(drawn), curvature, own.lam, {kL1, kConcord, 0}), drawn);
      if (own.next == ahead) continue;
      changes_.push(link.i, link.j, link.place_in_i, own.next - ahead);
      changes_.push(link.j, link.i, link.place_in_j, own.next - ahead);
    }
  }

  void update_node(int64_t i, double momentum) {
    Variable& own = variables_[i];
    const double ahead = own.value + momentum * own.speed;
    const double slope = own.pull + momentum * own.pull_speed + changes_.read(i, i, 0);
    own.next = log_barrier_root(slope - own.curvature * ahead, own.curvature);
    changes_.push(i, i, 0, own.next - ahead);
  }

  // Takes the sweep's result into the variables, and finds its residual and the objective's rise.
  Tally settle(int64_t begin, int64_t end, double momentum) {
    Tally tally;
    for (int64_t k = begin; k < end; ++k) {
      Variable& own = variables_[k];
      const double step = own.next - own.value;
      const double change = k < p_ ? changes_.read(k, k, 0) : change_of_edge(graph_.links[k - p_]);
      own.pull_speed =
          momentum * own.pull_speed + change + own.shift * (step - momentum * own.speed);
      const double smooth = step * (own.pull + own.pull_speed / 2);
      own.pull += own.pull_speed;
      if (k < p_) {
        tally.rise += smooth - std::log1p(step / own.value);
        tally.residual = larger(tally.residual, std::fabs(own.pull - 1 / own.next));
        tally.rounding = larger(tally.rounding, 1e-14 * own.next * own.curvature);
        if (!std::isfinite(own.next)) tally.residual = kDiverged;
      } else {
        if (step != 0)
          tally.rise += 2 * (smooth + own.lam * (std::fabs(own.next) - std::fabs(own.value)));
        const double residual = own.next == 0
                                    ? std::fabs(own.pull) - own.lam
                                    : std::fabs(own.pull + std::copysign(own.lam, own.next));
        tally.residual = larger(tally.residual, residual);
      }
      tally.braking += (momentum * own.speed - step) * step;
      own.value = own.next, own.speed = step;
    }
    return tally;
  }

  // Tallies are added in a fixed order, so nothing depends on the thread count.
  Tally sweep(double momentum, uint64_t seed) {
    const int64_t matches = tournament_.matches_per_round(), chunks = tallies_.size();
    shuffle(rounds_.data(), rounds_.size(), seed);
#pragma omp parallel num_threads(matches > 1 ? changes_.threads() : 1)
    {
#pragma omp for schedule(static)
      for (int64_t i = 0; i < p_; ++i) changes_.clear(i);
      for (const int32_t round : rounds_) {
#pragma omp for schedule(dynamic)
        for (int64_t k = 0; k < matches; ++k) play(round * matches + k, momentum, seed);
      }
#pragma omp for schedule(static)
      for (int64_t i = 0; i < p_; ++i) update_node(i, momentum);
#pragma omp for schedule(static) nowait
      for (int64_t c = 0; c < chunks; ++c)
        tallies_[c] = settle(c * kChunk, std::min((c + 1) * kChunk, p_ + count_), momentum);
    }
    Tally total;
    for (const Tally& tally : tallies_) {
      total.residual = larger(total.residual, tally.residual);
      total.rounding = larger(total.rounding, tally.rounding);
      total.rise += tally.rise, total.braking += tally.braking;
    }
    return total;
  }
};

}  // namespace concord
