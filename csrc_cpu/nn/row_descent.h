// Coordinate descent in a random order with momentum, like solvers/shuffled.h, but on whole rows.
//
// Each node holds its row of Omega times the basis: of Omega S in the covariance form, and of the
// residuals in the data form. Blocks of S would take longer to form than these few sweeps take.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>
#include <vector>

#include "../base/rules.h"
#include "../solvers/tournament.h"
#include "iterate.h"

namespace concord {

template <typename T>
class RowDescent {
 public:
  // The basis is S or the unit columns. A constant column has a row of zeros, and no edges.
  RowDescent(const NodeRows<T>& basis, bool is_covariance, double lam, int threads)
      : basis_(basis),
        is_covariance_(is_covariance),
        p_(basis.nodes()),
        width_(basis.width()),
        lam_(lam),
        threads_(p_ * width_ > kCachedEntries ? threads : 1),
        state_(p_, basis.columns()),
        previous_(p_, basis.columns()) {}

  const NodeRows<T>& state() const { return state_; }
  int64_t sweeps() const { return sweeps_; }
  int64_t work() const { return work_; }
  int64_t work_per_sweep(int64_t pairs) const { return (pairs + p_) * (width_ + kWorkPerVisit); }

  struct Evaluation {
    double gain;               // Q at the identity, less Q at Omega
    double diagonal_residual;  // of the KKT conditions
  };

  // Recomputes the state. The gain is summed from the edges' terms alone, since a difference of two
  // objectives would lose a small one to rounding.
  Evaluation evaluate(const Iterate<T>& omega, const EdgeRows<T>& edges) {
    edges.multiply(basis_, state_, threads_);
    std::vector<Evaluation> by_node(p_);
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t i = 0; i < p_; ++i) {
      const double own = omega.diagonal[i].value, cross = read(i, i);
      double sizes = 0, quadratic = is_covariance_ ? 0 : dot(state_[i], state_[i], width_);
      for (auto* term = edges.begin(i); term != edges.end(i); ++term) {
        sizes += std::fabs(term->value);
        if (is_covariance_) quadratic += double(term->value) * state_[i][term->neighbour];
      }
      by_node[i] = {
          std::log(own) - (own - 1) * (own + 1) / 2 - own * cross - quadratic / 2 - lam_ * sizes,
          std::fabs(own + cross - 1 / own)};
      axpy(state_[i], T(own), basis_[i], width_);
    }
    Evaluation total{0, 0};
    for (const Evaluation& node : by_node) {
      total.gain += node.gain;
      total.diagonal_residual = larger(total.diagonal_residual, node.diagonal_residual);
    }
    return total;
  }

  // Sweeps `count` times, or until no coordinate's KKT residual is above tol when it is visited.
  // The state must be that of omega. Returns the largest such residual of the last sweep.
  double run(Iterate<T>& omega, int64_t count, double tol) {
    const Tournament tournament = tournament_of(omega);
    std::vector<Visit> visits(omega.pairs.size());
    for (size_t k = 0; k < visits.size(); ++k)
      visits[k] = {omega.pairs[tournament.order()[k]], int32_t(tournament.order()[k])};
    const auto store = [&] {
      for (const Visit& visit : visits) omega.pairs[visit.index] = visit.entry;
    };
    double residual = std::numeric_limits<double>::infinity();
    for (int64_t k = 0; k < count && residual > tol; ++k) {
      if (sweeps_ % kSweepsPerRefresh == 0) {
        if (k) store(), recompute(omega, &Entry<T>::value, state_);
        if (age_ > 0) recompute(omega, &Entry<T>::previous, previous_);
      }
      const Summary summary = sweep(tournament, visits, omega.diagonal);
      residual = summary.residual;
      age_ = summary.overshoot > 0 ? std::floor(age_ * kRestartFactor) : age_ + 1;
      ++sweeps_, work_ += work_per_sweep(visits.size());
    }
    store();
    return residual;
  }

 private:
  struct Visit {
    Entry<T> entry;
    int32_t index;  // in the sorted pairs
  };
  struct Summary {
    double residual = 0;
    double overshoot = 0;  // positive if the momentum pointed uphill
  };
  static constexpr int kVectors = NodeRows<T>::kVectors, kStrip = NodeRows<T>::kStrip;
  // The momentum is age / (age + kMomentumOffset), as in ShuffledDescent.
  static constexpr double kMomentumOffset = 6, kRestartFactor = 0.6, kCurvatureMargin = 1.15;
  // Momentum amplifies the rounding errors in the state.
  static constexpr int64_t kSweepsPerRefresh = 16;
  static constexpr int64_t kWorkPerVisit = 64;
  // Up to this many entries, the state stays in the cache of one core.
  static constexpr int64_t kCachedEntries = 40'000;
  // Long matches reuse their nodes' rows.
  static constexpr int64_t kMatchSize = 2500;
  static constexpr int64_t kSharedWork = 1'000'000;  // of a sweep, from which threads pay
  static constexpr int64_t kPrefetched = 256;        // entries at the start of a row
  const NodeRows<T>& basis_;
  const bool is_covariance_;
  const int64_t p_, width_;
  const double lam_;
  const int threads_;
  NodeRows<T> state_, previous_;
  double age_ = 0;
  int64_t sweeps_ = 0, work_ = 0;

  Tournament tournament_of(const Iterate<T>& omega) const {
    const int64_t count = omega.pairs.size();
    std::vector<int64_t> first(count), second(count);
    for (int64_t k = 0; k < count; ++k) first[k] = omega.pairs[k].i, second[k] = omega.pairs[k].j;
    int64_t matches = count * width_ > kSharedWork ? 2 : 1;  // a power of two, to share out evenly
    while (matches > 1 && matches < 32 && count > kMatchSize * matches * matches) matches *= 2;
    return Tournament({first.data(), second.data(), count}, 0, count, 0, p_, matches);
  }

  void recompute(const Iterate<T>& omega, T Entry<T>::*field, NodeRows<T>& out) const {
    EdgeRows<T>(omega, field).multiply(basis_, out, threads_);
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t i = 0; i < p_; ++i) axpy(out[i], omega.diagonal[i].*field, basis_[i], width_);
  }

  // (Omega S)_ij
  T read(int64_t i, int64_t j) const {
    return is_covariance_ ? state_[i][j] : dot(state_[i], basis_[j], width_);
  }

  // (Omega S)_ij + (Omega S)_ji
  T read_both(int64_t i, int64_t j) const {
    if (is_covariance_) return state_[i][j] + state_[j][i];
    const T *a = state_[i], *b = basis_[j], *c = state_[j], *d = basis_[i];
    Vector<T> sums[kVectors] = {}, x, y;
    for (int64_t k = 0; k < width_; k += kStrip) {
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        const int64_t at = k + v * kLanes<T>;
        sums[v] += load(x, a + at) * load(y, b + at);
        sums[v] += load(x, c + at) * load(y, d + at);
      }
    }
    for (int v = 1; v < kVectors; ++v) sums[0] += sums[v];
    T lanes[kLanes<T>];
    std::memcpy(lanes, &sums[0], sizeof lanes);
    for (int half = kLanes<T> / 2; half; half /= 2)
      for (int k = 0; k < half; ++k) lanes[k] += lanes[k + half];
    return lanes[0];
  }

  void add_row(int64_t i, T factor, int64_t j) {
    T* target = state_[i];
    const T* source = basis_[j];
    const int64_t width = width_;
    Vector<T> x, y;
    for (int64_t k = 0; k < width; k += kStrip) {
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) {
        const int64_t at = k + v * kLanes<T>;
        load(x, target + at) += factor * load(y, source + at);
        std::memcpy(target + at, &x, sizeof x);
      }
    }
  }

  void extrapolate(int64_t i, T momentum) {
    T *now = state_[i], *before = previous_[i];
    if (momentum == 0) return void(std::copy_n(now, width_, before));
#pragma omp simd
    for (int64_t k = 0; k < width_; ++k) {
      const T value = now[k];
      now[k] += momentum * (value - before[k]), before[k] = value;
    }
  }

  static void commit(Entry<T>& entry, T from, T to, T residual, Summary& summary) {
    summary.residual = larger<double>(summary.residual, residual);
    summary.overshoot += (from - to) * (to - entry.value);
    entry.previous = entry.value, entry.value = to;
  }

  [[gnu::always_inline]] void prefetch_rows(const Entry<T>& pair) const {
    for (int64_t k = 0; k < std::min(width_, kPrefetched); k += 64 / sizeof(T)) {
      prefetch(state_[pair.i] + k), prefetch(basis_[pair.i] + k);
      prefetch(state_[pair.j] + k), prefetch(basis_[pair.j] + k);
    }
  }

  Summary update_match(Visit* visits, int64_t count, T momentum) {
    const bool is_cached = p_ * width_ <= kCachedEntries;
    const T lam = T(lam_), step = T(1 / kCurvatureMargin);
    Summary summary;
    for (int64_t k = 0; k < count; ++k) {
      Entry<T>& pair = visits[k].entry;
      if (!is_cached && k + 1 < count) prefetch_rows(visits[k + 1].entry);
      const T from = pair.value + momentum * (pair.value - pair.previous);
      const T z = from - step * read_both(pair.i, pair.j) / 2;
      const T to = std::copysign(larger(std::fabs(z) - step * lam, T(0)), z);
      if (to != from) add_row(pair.i, to - from, pair.j), add_row(pair.j, to - from, pair.i);
      commit(pair, from, to, std::fabs(to - from) * T(kCurvatureMargin), summary);
    }
    return summary;
  }

  Summary update_node(Entry<T>& node, T momentum) {
    Summary summary;
    const T from = node.value + momentum * (node.value - node.previous);
    const T product = read(node.i, node.i);
    // A constant column has a product of zero, and keeps its diagonal of 1.
    const T to = product == 0 && from == 1 ? from : log_barrier_root(product - from, T(1));
    add_row(node.i, to - from, node.i);
    commit(node, from, to, std::fabs(to - from), summary);
    return summary;
  }

  // The summaries are added in a fixed order, so nothing depends on the thread count.
  Summary sweep(const Tournament& tournament, std::vector<Visit>& visits,
                std::vector<Entry<T>>& diagonal) {
    const T momentum = T(age_ / (age_ + kMomentumOffset));
    const int64_t matches = tournament.matches_per_round();
    std::vector<int32_t> rounds(tournament.rounds());
    std::iota(rounds.begin(), rounds.end(), 0);
    shuffle(rounds.data(), rounds.size(), sweeps_);
    std::vector<Summary> summaries(p_ + rounds.size() * matches);
#pragma omp parallel num_threads(matches > 1 ? threads_ : 1)
    {
#pragma omp for schedule(static)
      for (int64_t i = 0; i < p_; ++i) extrapolate(i, momentum);
      for (const int32_t round : rounds) {
#pragma omp for schedule(dynamic)
        for (int64_t match = round * matches; match < (round + 1) * matches; ++match) {
          Visit* own = visits.data() + tournament.start(match);
          const int64_t count = tournament.start(match + 1) - tournament.start(match);
          shuffle(own, count, uint64_t(sweeps_) << 20 | uint64_t(match));
          summaries[p_ + match] = update_match(own, count, momentum);
        }
      }
#pragma omp for schedule(static) nowait
      for (int64_t i = 0; i < p_; ++i) summaries[i] = update_node(diagonal[i], momentum);
    }
    Summary total;
    for (const Summary& summary : summaries)
      total = {larger(total.residual, summary.residual), total.overshoot + summary.overshoot};
    return total;
  }
};

}  // namespace concord
