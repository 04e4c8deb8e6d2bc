// Coordinate descent on a working set, one edge at a time or by colour classes.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "anderson.h"
#include "node_states.h"

namespace concord {

// One problem of the batch. The values and the objective are in double, whatever T is.
template <typename T>
class CoordinateDescent {
 public:
  CoordinateDescent(const Rows& rows, const Edges& edges, const Schedule& schedule,
                    const Descent& task, int64_t problem, int64_t block_bytes, int threads)
      : task_(task),
        rules_(task.rules),
        p_(rows.p),
        first_node_(problem * rows.p),
        all_nodes_(rows.nodes),
        order_(schedule.order),
        begin_(edges_before(edges, first_node_)),
        end_(edges_before(edges, first_node_ + p_)),
        graph_(edges, order_, begin_, end_, first_node_, p_),
        states_(rows, first_node_, graph_, block_bytes, threads),
        values_(p_ + end_ - begin_),
        lam_(end_ - begin_),
        nodes_(p_),
        node_objectives_(p_) {
    const T* table = static_cast<const T*>(task.nodes) + 4 * first_node_;
    for (int64_t i = 0; i < p_; ++i, table += 4)
      nodes_[i] = {table[0], table[1], table[2], table[3]};
    for (size_t k = 0; k < values_.size(); ++k)
      values_[k] = static_cast<T*>(task.values)[source(k)];
    for (size_t k = 0; k < lam_.size(); ++k)
      lam_[k] = static_cast<const T*>(task.lam)[source(p_ + k) - all_nodes_];
    if (order_) plan_stages(schedule.starts + problem * schedule.classes, schedule.classes);
  }

  int64_t work_per_sweep() const { return states_.work_per_sweep(); }

  // Stops early once it has done about max_work multiply-adds.
  void run(int64_t max_work, int64_t& sweeps, double& residual) {
    const int64_t limit = std::min(task_.max_sweeps, max_work / work_per_sweep() + 1);
    Anderson anderson(values_.size());
    rebuild();
    anderson.restart(values_.data());
    std::vector<double> origin = values_;
    double earlier_residual = kDiverged;
    for (sweeps = 1;; ++sweeps) {
      residual = sweep();
      // The residuals seen during a sweep are stale, so they only trigger an exact check.
      if (residual <= 2 * task_.tol) residual = exact_residual();
      if (residual <= task_.tol || sweeps >= limit || !(residual < kDiverged)) break;
      if (!anderson.record(values_.data())) continue;
      extrapolate(anderson);
      if (sweeps % kLineSearchPeriod == 0) {
        if (residual >= earlier_residual && residual < rounding_level()) {
          // Rounding prevents progress. The caller measures the true residual.
          residual = task_.tol;
          break;
        }
        earlier_residual = residual;
        line_search(origin);
      }
      anderson.restart(values_.data());
    }
    for (size_t k = 0; k < values_.size(); ++k)
      static_cast<T*>(task_.values)[source(k)] = T(values_[k]);
  }

 private:
  struct Stage {
    int64_t begin, end;
    bool shared;
  };
  static constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr int64_t kLineSearchPeriod = 4 * Anderson::kDepth;
  static constexpr int64_t kSmallestSharedClass = 64;
  const Descent& task_;
  const Rules rules_;
  const int64_t p_, first_node_, all_nodes_;
  const int64_t* order_;
  const int64_t begin_, end_;
  const Adjacency graph_;
  NodeStates<T> states_;
  std::vector<double> values_, lam_;
  std::vector<Node<double>> nodes_;
  std::vector<double> node_objectives_;
  std::vector<Stage> stages_;

  int64_t source(int64_t k) const {
    if (k < p_) return first_node_ + k;
    return all_nodes_ + (order_ ? order_[begin_ + k - p_] : begin_ + k - p_);
  }

  // A run of small classes goes to one thread: the result is the same, without the barriers.
  void plan_stages(const int64_t* starts, int64_t classes) {
    for (int64_t c = 0; c < classes; ++c) {
      const Stage stage{starts[c] - begin_, starts[c + 1] - begin_,
                        starts[c + 1] - starts[c] >= kSmallestSharedClass};
      if (!stage.shared && !stages_.empty() && !stages_.back().shared)
        stages_.back().end = stage.end;
      else
        stages_.push_back(stage);
    }
  }

  void rebuild() {
    states_.rebuild(values_.data());
    if (rules_.diagonal == kSymlasso)
      for (int64_t i = 0; i < p_; ++i) nodes_[i].weight = 1 / values_[i];
  }

  Step<double> step_of_edge(int64_t k, const Rules& rules) const {
    const Link& link = graph_.links[k];
    return edge_step(values_[p_ + k], states_.read(link.i, link.j, link.index_in_i),
                     states_.read(link.j, link.i, link.index_in_j), nodes_[link.i], nodes_[link.j],
                     lam_[k], rules);
  }

  Step<double> step_of_node(int64_t i) const {
    const double quadratic =
        rules_.diagonal == kSymlasso ? states_.quadratic_form(i, values_.data()) : 0;
    return diagonal_step(values_[i], states_.read(i, i, 0), quadratic, nodes_[i], rules_);
  }

  double update_edges(int64_t begin, int64_t end) {
    const Rules rules = rules_;
    double worst = 0;
    for (int64_t k = begin; k < end; ++k) {
      const Step<double> step = step_of_edge(k, rules);
      const double change = step.value - values_[p_ + k];
      worst = larger(worst, step.residual);
      if (change == 0) continue;
      const Link& link = graph_.links[k];
      values_[p_ + k] = step.value;
      states_.update(link.i, link.j, link.index_in_i, change);
      states_.update(link.j, link.i, link.index_in_j, change);
    }
    return worst;
  }

  double update_node(int64_t i) {
    const Step<double> step = step_of_node(i);
    states_.update(i, i, 0, step.value - values_[i]);
    values_[i] = step.value;
    if (rules_.diagonal == kSymlasso) nodes_[i].weight = 1 / step.value;
    return std::isfinite(step.value) ? step.residual : kDiverged;
  }

  double sweep() {
    double worst = order_ ? 0 : update_edges(0, end_ - begin_);
    const int threads = order_ ? states_.threads() : 1;
#pragma omp parallel num_threads(threads) reduction(max : worst)
    {
      for (const Stage& stage : stages_) {
        const int64_t parts = stage.shared ? threads : 1, size = stage.end - stage.begin;
#pragma omp for schedule(static)
        for (int64_t part = 0; part < parts; ++part)
          worst = larger(worst, update_edges(stage.begin + size * part / parts,
                                             stage.begin + size * (part + 1) / parts));
      }
#pragma omp for schedule(static) nowait
      for (int64_t i = 0; i < p_; ++i) worst = larger(worst, update_node(i));
    }
    return worst;
  }

  double rounding_level() const {
    double largest = 0;
    for (int64_t i = 0; i < p_; ++i) largest = larger(largest, values_[i] * nodes_[i].curvature);
    return 30 * kEpsilon * largest;
  }

  double exact_residual() const {
    double worst = 0;
    for (int64_t k = 0; k < end_ - begin_; ++k)
      worst = larger(worst, step_of_edge(k, rules_).residual);
    for (int64_t i = 0; i < p_; ++i) worst = larger(worst, step_of_node(i).residual);
    return worst;
  }

  // The terms are added in a fixed order, so the total does not depend on the thread count.
  double objective() {
#pragma omp parallel for num_threads(states_.threads()) schedule(static)
    for (int64_t i = 0; i < p_; ++i) {
      const double shifted = nodes_[i].shift * values_[i] * values_[i];
      node_objectives_[i] = node_objective(
          values_[i], states_.quadratic_form(i, values_.data()) + shifted, nodes_[i], rules_);
    }
    double total = 0;
    for (const double term : node_objectives_) total += term;
    for (size_t k = 0; k < lam_.size(); ++k) {
      const double value = values_[p_ + k];
      const Node<double>&i = nodes_[graph_.links[k].i], &j = nodes_[graph_.links[k].j];
      total += 2 * penalty_value(std::fabs(value), lam_[k], rules_) +
               (i.weight * j.shift + j.weight * i.shift) * value * value / 2;
    }
    return total;
  }

  // Keeps the values if they improve on best, the objective at from, and goes back to from if not.
  bool keep_if_better(const double* from, double& best) {
    // Both kinds of extrapolation assume that no edge changes its sign.
    for (size_t k = p_; k < values_.size(); ++k)
      values_[k] = values_[k] * from[k] > 0 ? values_[k] : 0;
    rebuild();
    const double reached = objective();
    if (reached <= best + 2 * kEpsilon * std::sqrt(p_) + 1e-15 * std::fabs(best)) {
      best = reached;
      return true;
    }
    std::copy_n(from, values_.size(), values_.data());
    rebuild();
    return false;
  }

  void extrapolate(const Anderson& anderson) {
    double best = objective();
    if (anderson.extrapolate(values_.data())) keep_if_better(anderson.last(), best);
  }

  // Where the objective is nearly flat, sweeps take equal small steps that Anderson cannot speed
  // up. This searches along the direction taken since the origin, doubling the step each time.
  void line_search(std::vector<double>& origin) {
    const std::vector<double> here = values_;
    double best = objective();
    for (double length = 1; length < 1e4; length *= 2) {
      const std::vector<double> from = values_;
      const double before = best;
      for (size_t k = 0; k < here.size(); ++k) values_[k] += length * (here[k] - origin[k]);
      if (!keep_if_better(from.data(), best) || !(best < before)) break;
    }
    origin = here;
  }
};

}  // namespace concord
