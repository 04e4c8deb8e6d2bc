// Coordinate descent in a fresh random order at each sweep, with momentum from sweep to sweep.
//
// On correlated data a fixed order converges much more slowly. The gradient of each variable is
// held in double. Only what one sweep adds to it goes through the nodes' blocks of S, which can
// therefore be in float: half the memory to read, and twice the lanes.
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
  static bool supports(const Rows& rows, const Descent& task) {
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
        summaries_((p_ + count_) / kChunk + 1) {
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
    double residual_at_recompute = std::numeric_limits<double>::infinity(), age = 0;
    recompute_gradients();
    for (sweeps = 1;; ++sweeps) {
      const Summary summary = sweep(age / (age + kMomentumOffset), uint64_t(task_.seed + sweeps));
      residual = summary.residual;
      if (sweeps == 1) residual_at_recompute = residual;
      if (residual < kRecomputeRatio * residual_at_recompute) {
        recompute_gradients();
        residual_at_recompute = residual;
      }
      if (residual <= task_.tol || sweeps >= limit || !(residual < kDiverged)) break;
      if (summary.rise > 0 && age == 0 && residual < summary.rounding) {
        residual = task_.tol;  // rounding prevents progress; the caller measures the true residual
        break;
      }
      age = summary.rise > 0 || summary.overshoot > 0 ? std::floor(age * kRestartFactor) : age + 1;
    }
    for (int64_t k = 0; k < p_ + count_; ++k)
      static_cast<T*>(task_.values)[source(k)] = T(variables_[k].value);
  }

 private:
  // gradient is that of the quadratic term. The velocities are what the last sweep added.
  struct Variable {
    double value, velocity = 0, gradient, gradient_velocity = 0, next, lam, curvature, shift;
  };
  struct Summary {
    double residual = 0, rounding = 0;
    double rise = 0;       // of the objective
    double overshoot = 0;  // positive if the momentum pointed uphill
  };
  static constexpr int64_t kChunk = 512, kPrefetchDistance = 4;
  // The momentum is age / (age + kMomentumOffset). A sweep that descends adds 1 to the age, and
  // any other multiplies it by kRestartFactor.
  static constexpr double kMomentumOffset = 4, kRestartFactor = 0.6, kCurvatureMargin = 1.08;
  // The gradients are recomputed once the residual has fallen by this factor, well before the
  // rounding of their float updates matters.
  static constexpr double kRecomputeRatio = 1e-4;
  const Descent& task_;
  const Rows& rows_;
  const int64_t p_, first_node_, begin_, count_;
  const Tournament tournament_;
  const Adjacency graph_;
  NodeStates<float> changes_;
  std::vector<Variable> variables_;
  std::vector<int32_t> visits_, rounds_;
  std::vector<Summary> summaries_;

  int64_t source(int64_t k) const {
    return k < p_ ? first_node_ + k : rows_.nodes + tournament_.order()[k - p_];
  }

  // Computes the gradients from S itself.
  void recompute_gradients() {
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
        const bool reads_entries = rows_.is_covariance && width > kLanes<T> * size;
        T* own = reads_entries ? nullptr : residuals.data() + part * width;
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
    for (int64_t i = 0; i < p_; ++i) variables_[i].gradient = by_slot[graph_.starts[i]];
    for (int64_t k = 0; k < count_; ++k) {
      const auto [i, j, in_i, in_j] = graph_.links[k];
      variables_[p_ + k].gradient =
          (by_slot[graph_.starts[i] + in_i] + by_slot[graph_.starts[j] + in_j]) / 2;
    }
    for (Variable& own : variables_) own.gradient += own.shift * own.value;
  }

  double change_of_edge(const Link& link) const {
    return (changes_.read(link.i, link.j, link.index_in_i) +
            changes_.read(link.j, link.i, link.index_in_j)) /
           2;
  }

  void update_match(int64_t match, double momentum, uint64_t seed) {
    const int64_t begin = tournament_.start(match), end = tournament_.start(match + 1);
    shuffle(visits_.data() + begin, end - begin, seed << 20 | uint64_t(match));
    for (int64_t at = begin; at < end; ++at) {
      if (at + kPrefetchDistance < end &&
          variables_[p_ + visits_[at + kPrefetchDistance]].value != 0) {
        const Link& upcoming = graph_.links[visits_[at + kPrefetchDistance]];
        changes_.prefetch(upcoming.i, upcoming.index_in_i),
            changes_.prefetch(upcoming.j, upcoming.index_in_j);
      }
      const Link& link = graph_.links[visits_[at]];
      Variable& own = variables_[p_ + visits_[at]];
      const double extrapolated = own.value + momentum * own.velocity,
                   curvature = own.curvature * kCurvatureMargin;
      const double gradient =
          own.gradient + momentum * own.gradient_velocity + change_of_edge(link);
      const double z = curvature * extrapolated - gradient;
      own.next = std::copysign(
          threshold_magnitude(std::fabs(z), curvature, own.lam, {kL1, kConcord, 0}), z);
      if (own.next == extrapolated) continue;
      changes_.update(link.i, link.j, link.index_in_i, own.next - extrapolated);
      changes_.update(link.j, link.i, link.index_in_j, own.next - extrapolated);
    }
  }

  void update_node(int64_t i, double momentum) {
    Variable& own = variables_[i];
    const double extrapolated = own.value + momentum * own.velocity;
    const double gradient =
        own.gradient + momentum * own.gradient_velocity + changes_.read(i, i, 0);
    own.next = log_barrier_root(gradient - own.curvature * extrapolated, own.curvature);
    changes_.update(i, i, 0, own.next - extrapolated);
  }

  // Stores the sweep's result in the variables, and measures the residual and the objective's rise.
  Summary commit(int64_t begin, int64_t end, double momentum) {
    Summary summary;
    for (int64_t k = begin; k < end; ++k) {
      Variable& own = variables_[k];
      const double step = own.next - own.value;
      const double change = k < p_ ? changes_.read(k, k, 0) : change_of_edge(graph_.links[k - p_]);
      own.gradient_velocity =
          momentum * own.gradient_velocity + change + own.shift * (step - momentum * own.velocity);
      const double smooth = step * (own.gradient + own.gradient_velocity / 2);
      own.gradient += own.gradient_velocity;
      if (k < p_) {
        summary.rise += smooth - std::log1p(step / own.value);
        summary.residual = larger(summary.residual, std::fabs(own.gradient - 1 / own.next));
        summary.rounding = larger(summary.rounding, 1e-14 * own.next * own.curvature);
        if (!std::isfinite(own.next)) summary.residual = kDiverged;
      } else {
        if (step != 0)
          summary.rise += 2 * (smooth + own.lam * (std::fabs(own.next) - std::fabs(own.value)));
        const double residual = own.next == 0
                                    ? std::fabs(own.gradient) - own.lam
                                    : std::fabs(own.gradient + std::copysign(own.lam, own.next));
        summary.residual = larger(summary.residual, residual);
      }
      summary.overshoot += (momentum * own.velocity - step) * step;
      own.value = own.next, own.velocity = step;
    }
    return summary;
  }

  // The chunks' summaries are added in a fixed order, so nothing depends on the thread count.
  Summary sweep(double momentum, uint64_t seed) {
    const int64_t matches = tournament_.matches_per_round(), chunks = summaries_.size();
    shuffle(rounds_.data(), rounds_.size(), seed);
#pragma omp parallel num_threads(matches > 1 ? changes_.threads() : 1)
    {
#pragma omp for schedule(static)
      for (int64_t i = 0; i < p_; ++i) changes_.clear(i);
      for (const int32_t round : rounds_) {
#pragma omp for schedule(dynamic)
        for (int64_t k = 0; k < matches; ++k) update_match(round * matches + k, momentum, seed);
      }
#pragma omp for schedule(static)
      for (int64_t i = 0; i < p_; ++i) update_node(i, momentum);
#pragma omp for schedule(static) nowait
      for (int64_t c = 0; c < chunks; ++c)
        summaries_[c] = commit(c * kChunk, std::min((c + 1) * kChunk, p_ + count_), momentum);
    }
    Summary total;
    for (const Summary& summary : summaries_) {
      total.residual = larger(total.residual, summary.residual);
      total.rounding = larger(total.rounding, summary.rounding);
      total.rise += summary.rise, total.overshoot += summary.overshoot;
    }
    return total;
  }
};

}  // namespace concord
