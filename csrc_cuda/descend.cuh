// A whole solve on a working set in one launch, under CONCORD's loss: sweeps, the evaluation, the
// stopping test and Anderson's extrapolation. It follows SweepingBackend.descend in sweeping.py,
// for each problem of a batch on its own.
#pragma once

#include "evaluate.cuh"

namespace concord {

constexpr int kDepth = 5;  // ANDERSON_DEPTH in sweeping.py
constexpr int kGramEntries = kDepth * (kDepth + 1) / 2;

template <typename T>
struct DescendArgs {
  EvaluateArgs<T> point;
  ListedClasses classes;
  T* iterates;           // kDepth + 1 copies of the values
  double* partial_sums;  // kGramEntries for each warp of the grid
  double* progress;      // for each problem: its sweeps, and its KKT residual
  double tol;
  int64_t max_sweeps;
};

// A team's work on one problem. Every branch around a barrier depends only on the arguments and on
// results of combine, which have the same bits in all threads.
template <typename T, typename Team>
class Descent {
 public:
  __device__ Descent(const DescendArgs<T>& args, int64_t problem)
      : args_(args),
        task_(args.point.task),
        problem_(problem),
        first_edge_(args.classes.first_edge(problem)),
        edges_(args.classes.first_edge(problem + 1) - first_edge_) {}

  __device__ void run() const {
    multiply();
    for (int64_t sweeps = 0;;) {
      record(0);
      for (int k = 1; k <= kDepth && sweeps < args_.max_sweeps; ++k, ++sweeps) {
        sweep_problem<Team>(task_, args_.classes, problem_);
        Team::sync();
        record(k);
      }
      multiply();  // so the residual owes nothing to the rounding of the sweeps' updates
      const Share swept = evaluate();
      double residual[] = {swept.residual};
      combine<true>(residual);
      if (!(args_.tol < residual[0] && residual[0] < INFINITY) || sweeps >= args_.max_sweeps) {
        if (thread() == 0) {
          args_.progress[2 * problem_] = double(sweeps);
          args_.progress[2 * problem_ + 1] = residual[0];
        }
        return;
      }
      extrapolate();
      multiply();
      double change[] = {evaluate().objective - swept.objective};
      combine<false>(change);
      if (!(change[0] <= 0)) {  // NaN too
        restore();
        multiply();
      }
    }
  }

 private:
  // Over the variables that one thread evaluates.
  struct Share {
    double residual, objective;
  };

  const DescendArgs<T>& args_;
  const SweepArgs<T>& task_;
  const int64_t problem_, first_edge_, edges_;

  __device__ static int64_t thread() { return Team::warp() * kWarp + lane(); }
  __device__ static int64_t threads() { return Team::warps() * kWarp; }
  __device__ int64_t nodes() const { return task_.problems * task_.p; }
  __device__ int64_t variables() const { return task_.p + edges_; }

  // The index in the values of this problem's k-th variable.
  __device__ int64_t variable(int64_t k) const {
    return k < task_.p ? problem_ * task_.p + k : nodes() + first_edge_ + k - task_.p;
  }

  // Every loop gives the k-th variable to the same thread, so the iterates need no barrier.
  __device__ T& iterate(int which, int64_t k) const {
    return args_.iterates[which * (nodes() + args_.point.pairs) + variable(k)];
  }

  // Each function below that reads or writes what other threads own ends with a barrier, except
  // evaluate, which combine always follows.
  __device__ void record(int which) const {
    for (int64_t k = thread(); k < variables(); k += threads())
      iterate(which, k) = task_.values[variable(k)];
    Team::sync();
  }

  __device__ void restore() const {
    for (int64_t k = thread(); k < variables(); k += threads())
      task_.values[variable(k)] = iterate(kDepth, k);
    Team::sync();
  }

  __device__ void multiply() const {
    const MultiplyArgs<T> product{task_.basis, task_.values, task_.state,
                                  task_.slots, nodes(),      task_.width};
    for (int64_t i = Team::warp(); i < task_.p; i += Team::warps())
      multiply_row(product, problem_ * task_.p + i);
    Team::sync();
  }

  __device__ Share evaluate() const {
    const EvaluateArgs<T>& point = args_.point;
    Share share{0, 0};
    const auto add = [&](int64_t index) {  // only by the thread that has just written these
      share.residual = worse(share.residual, point.residual[index]);
      share.objective += point.objective[index];
    };
    for (int64_t i = Team::warp(); i < task_.p; i += Team::warps()) {
      evaluate_node(point, variable(i));
      if (lane() == 0) add(variable(i));
    }
    const int group = task_.is_covariance ? 1 : kWarp;
    for (int64_t k = thread(); k < edges_ * group; k += threads()) {
      evaluate_pair(point, first_edge_ + k / group, k % group == 0);
      if (k % group == 0) add(variable(task_.p + k / group));
    }
    return share;
  }

  // Replaces each number by its sum over the team, or by its worst value. All warps add the same
  // partial sums in the same order.
  template <bool kWorst, int kCount>
  __device__ void combine(double (&numbers)[kCount]) const {
    double* rows = args_.partial_sums + (GridTeam::warp() - Team::warp()) * kGramEntries;
    CONCORD_UNROLL
    for (int n = 0; n < kCount; ++n) {
      const double of_warp = kWorst ? warp_worst(numbers[n]) : warp_sum(numbers[n]);
      if (lane() == 0) rows[Team::warp() * kGramEntries + n] = of_warp;
    }
    Team::sync();
    CONCORD_UNROLL
    for (int n = 0; n < kCount; ++n) {
      double total = 0;
      for (int64_t w = lane(); w < Team::warps(); w += kWarp) {
        const double part = rows[w * kGramEntries + n];
        total = kWorst ? worse(total, part) : total + part;
      }
      numbers[n] = kWorst ? warp_worst(total) : warp_sum(total);
    }
    Team::sync();  // all have read before the next call writes
  }

  __device__ double step(int which, int64_t k) const {
    return iterate(which + 1, k) - iterate(which, k);
  }

  // The place of an entry in the lower triangle, by rows.
  __device__ static constexpr int at(int row, int column) { return row * (row + 1) / 2 + column; }

  // Solves gram * weights = 1 by LDL'. A singular matrix gives NaN, which the caller then rejects.
  __device__ static void solve(double (&gram)[kGramEntries], double (&weights)[kDepth]) {
    CONCORD_UNROLL
    for (int r = 0; r < kDepth; ++r) gram[at(r, r)] *= 1 + 1e-10, weights[r] = 1;
    CONCORD_UNROLL
    for (int c = 0; c < kDepth; ++c) {
      const double inverse = 1 / gram[at(c, c)];
      CONCORD_UNROLL
      for (int r = kDepth - 1; r > c; --r) {
        const double factor = gram[at(r, c)] * inverse;
        CONCORD_UNROLL
        for (int m = c + 1; m <= r; ++m) gram[at(r, m)] -= factor * gram[at(m, c)];
        weights[r] -= factor * weights[c];
        gram[at(r, c)] = factor;
      }
      weights[c] *= inverse;
    }
    CONCORD_UNROLL
    for (int r = kDepth - 1; r > 0; --r) {
      CONCORD_UNROLL
      for (int c = 0; c < r; ++c) weights[c] -= gram[at(r, c)] * weights[r];
    }
  }

  __device__ void extrapolate() const {
    double gram[kGramEntries] = {}, weights[kDepth], total = 0;
    for (int64_t k = thread(); k < variables(); k += threads()) {
      double steps[kDepth];
      CONCORD_UNROLL
      for (int r = 0; r < kDepth; ++r) {
        steps[r] = step(r, k);
        CONCORD_UNROLL
        for (int c = 0; c <= r; ++c) gram[at(r, c)] += steps[r] * steps[c];
      }
    }
    combine<false>(gram);
    solve(gram, weights);
    CONCORD_UNROLL
    for (int r = 0; r < kDepth; ++r) weights[r] = total += weights[r];
    CONCORD_UNROLL
    for (int r = 0; r < kDepth; ++r) weights[r] /= total;
    for (int64_t k = thread(); k < variables(); k += threads()) {
      double back = 0;
      CONCORD_UNROLL
      for (int r = 1; r < kDepth; ++r) back += weights[r - 1] * step(r, k);
      const T last = iterate(kDepth, k), next = T(last - back);
      // The model behind the extrapolation holds only while no edge changes its sign.
      task_.values[variable(k)] = k >= task_.p && next * last <= 0 ? T(0) : next;
    }
    Team::sync();
  }
};

template <typename T, typename Team>
__global__ void descend_kernel(DescendArgs<T> args) {
  for (int64_t b = Team::first_problem(); b < args.point.task.problems; b += Team::problem_stride())
    Descent<T, Team>(args, b).run();
}

}  // namespace concord
