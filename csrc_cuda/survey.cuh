// All that the host needs from a round, for one read: the scan of the pairs outside the working
// set, each problem's certificate, and the pairs of the next working set. The lam is the same for
// all pairs. Each step is its own launch, and in each a warp writes only what belongs to its node.
#pragma once

#include <cmath>

#include "collect.cuh"
#include "products.cuh"

namespace concord {

// The fields of Summary in survey.py. A node's tally has the first kTallyFields of them.
enum Field {
  kObjective,
  kResidual,
  kExcess,
  kEdges,
  kViolators,
  kSteepest,
  kTallyFields,
  kIndefinite = kTallyFields,
  kScale,
  kDualityGap,
  kSweeps,
  kNextPairs,
  kSummaryFields
};

enum Mark : uint8_t { kOutside, kDropped, kWanted };

// The next working set. Each node marks its own row, and a pair is in if either end wants it.
struct NextPairs {
  uint8_t* marks;   // nodes x p
  int64_t* starts;  // nodes + 1 offsets into the pairs, then as many into the slots
  int64_t nodes, p;

  __device__ int64_t* pair_starts() const { return starts; }
  __device__ int64_t* row_starts() const { return starts + nodes + 1; }

  // Calls visit(j, rank) for the partners j >= from of node i, and returns their number. A node is
  // its own partner. The whole warp must call it.
  template <typename Visit>
  __device__ int64_t for_partners(int64_t i, int64_t from, Visit visit) const {
    const int64_t origin = i / p * p;
    int64_t count = 0;
    for (int64_t begin = from; begin < origin + p; begin += kWarp) {
      const int64_t j = begin + lane();
      const bool is_in = j < origin + p && (j == i || marks[i * p + j - origin] == kWanted ||
                                            marks[j * p + i - origin] == kWanted);
      const unsigned hits = __ballot_sync(kAllLanes, is_in);
      if (is_in) visit(j, count + __popc(hits & ((1u << lane()) - 1)));
      count += __popc(hits);
    }
    return count;
  }
};

template <typename T>
struct SurveyArgs {
  const T *product, *values, *table;  // product is Omega S
  Slots slots;
  const T *diagonal_product, *quadratic, *gradient, *residual;
  const double *objective, *progress;  // progress is null if no descent came before
  double *tallies, *summary;
  NextPairs next;
  int64_t *first, *second;
  int64_t length;
  double lam, floor;  // pairs with 2 |G_ij| above the floor are wanted
};

// Marks the working set in the node's row, and tallies the node with its pairs to later nodes.
template <typename T>
__device__ void mark_inside(const SurveyArgs<T>& a, int64_t i, uint8_t* marks, double* tally) {
  const int64_t origin = i / a.next.p * a.next.p;
  double objective = 0, residual = 0, edges = 0, steepest = 0;
  for (int64_t slot = a.slots.starts[i] + lane(); slot < a.slots.starts[i + 1]; slot += kWarp) {
    const int64_t j = a.slots.column[slot], variable = a.slots.variable[slot];
    const T size = std::fabs(a.gradient[variable]);
    const bool is_edge = a.values[variable] != 0;
    marks[j - origin] = is_edge || 2 * size >= T(a.floor) ? kWanted : kDropped;
    if (j < i) continue;
    objective += a.objective[variable];
    residual = worse(residual, a.residual[variable]);
    if (j > i) edges += is_edge, steepest = worse(steepest, size);
  }
  objective = warp_sum(objective), edges = warp_sum(edges);
  residual = warp_worst(residual), steepest = warp_worst(steepest);
  if (lane() != 0) return;
  tally[kObjective] = objective, tally[kResidual] = residual;
  tally[kEdges] = edges, tally[kSteepest] = steepest;
}

// Scans the rest of the node's row, and marks its shortlist.
template <typename T>
__device__ void mark_outside(const SurveyArgs<T>& a, int64_t i, uint8_t* marks, double* tally) {
  const int64_t p = a.next.p, origin = i / p * p;
  WarpShortlist<T> list(T(a.floor), int(a.length));
  for (int64_t begin = 0; begin < p; begin += kWarp) {
    const int64_t k = begin + lane();
    const bool is_candidate = k < p && marks[k] == kOutside;
    const T doubled =
        is_candidate ? a.product[i * p + k] + a.product[(origin + k) * p + i - origin] : T(0);
    list.offer(is_candidate, std::fabs(doubled), begin);
  }
  __syncwarp();  // every lane has read the marks before any lane writes
  double worst = 0, violators = 0;
  list.for_own_entries([&](Candidate<T> entry) {
    const T excess = (entry.score - T(2 * a.lam)) / 2;
    marks[entry.partner] = kWanted;
    worst = worse(worst, excess), violators += excess > 0;
  });
  worst = warp_worst(worst), violators = warp_sum(violators);
  if (lane() == 0) tally[kExcess] = worst, tally[kViolators] = violators;
}

template <typename T>
__global__ void mark_kernel(SurveyArgs<T> a) {
  for (int64_t i = GridTeam::warp(); i < a.next.nodes; i += GridTeam::warps()) {
    uint8_t* marks = a.next.marks + i * a.next.p;
    for (int64_t k = lane(); k < a.next.p; k += kWarp) marks[k] = kOutside;
    __syncwarp();
    mark_inside(a, i, marks, a.tallies + i * kTallyFields);
    __syncwarp();
    mark_outside(a, i, marks, a.tallies + i * kTallyFields);
  }
}

// Leaves each node's counts where summarise_kernel turns them into offsets.
template <typename T>
__global__ void count_kernel(SurveyArgs<T> a) {
  const NextPairs& next = a.next;
  for (int64_t i = GridTeam::warp(); i < next.nodes; i += GridTeam::warps()) {
    int later = 0;
    const int64_t slots =
        next.for_partners(i, i / next.p * next.p, [&](int64_t j, int64_t) { later += j > i; });
    later = warp_sum(later);
    if (lane() != 0) continue;
    next.pair_starts()[i + 1] = later;
    next.row_starts()[i + 1] = slots;
  }
}

// Turns the counts at 1 to length into offsets, by one warp.
__device__ inline void accumulate(int64_t* counts, int64_t length) {
  if (lane() == 0) counts[0] = 0;
  int64_t carried = 0;
  for (int64_t begin = 1; begin <= length; begin += kWarp) {
    const int64_t k = begin + lane();
    int64_t total = k <= length ? counts[k] : 0;
    for (int distance = 1; distance < kWarp; distance *= 2) {
      const int64_t before = __shfl_sync(kAllLanes, total, (lane() + kWarp - distance) % kWarp);
      if (lane() >= distance) total += before;
    }
    if (k <= length) counts[k] = carried + total;
    carried += __shfl_sync(kAllLanes, total, kWarp - 1);
  }
}

// All fields but kNextPairs. The duality gap is that of _duality_gap in rounds.py.
template <typename T>
__device__ void summarise(const SurveyArgs<T>& a, int64_t problem) {
  const int64_t begin = problem * a.next.p + lane(), end = (problem + 1) * a.next.p;
  double totals[kDualityGap] = {};
  const auto is_sum = [](int field) {
    return field == kObjective || field == kEdges || field == kViolators || field == kIndefinite;
  };
  for (int64_t i = begin; i < end; i += kWarp) {
    CONCORD_UNROLL
    for (int field = 0; field < kTallyFields; ++field) {
      const double part = a.tallies[i * kTallyFields + field];
      totals[field] = is_sum(field) ? totals[field] + part : worse(totals[field], part);
    }
    const T scale = a.values[i] * a.values[i] * a.table[4 * i];
    totals[kIndefinite] += !(a.quadratic[i] > T(-1e-3) * scale);
    totals[kScale] = worse(totals[kScale], scale);
  }
  double* summary = a.summary + problem * kSummaryFields;
  CONCORD_UNROLL
  for (int field = 0; field < kDualityGap; ++field) {
    totals[field] = is_sum(field) ? warp_sum(totals[field]) : warp_worst(totals[field]);
    if (lane() == 0) summary[field] = totals[field];
  }
  const double shrink = a.lam / worse(totals[kSteepest], a.lam + totals[kExcess]);
  double dual = 0;
  for (int64_t i = begin; i < end; i += kWarp)
    dual += 1 + std::log(worse(shrink * a.diagonal_product[i], 0)) -
            shrink * shrink * a.quadratic[i] / 2;
  dual = warp_sum(dual);
  if (lane() != 0) return;
  summary[kDualityGap] = worse(totals[kObjective] - dual, 0);
  summary[kSweeps] = a.progress ? a.progress[2 * problem] : 0;
}

// A warp to each problem, and one to each list of offsets.
template <typename T>
__global__ void summarise_kernel(SurveyArgs<T> a) {
  const int64_t problems = a.next.nodes / a.next.p;
  for (int64_t k = GridTeam::warp(); k < problems + 2; k += GridTeam::warps()) {
    if (k < problems)
      summarise(a, k);
    else
      accumulate(k == problems ? a.next.pair_starts() : a.next.row_starts(), a.next.nodes);
  }
}

template <typename T>
__global__ void list_kernel(SurveyArgs<T> a) {
  const NextPairs& next = a.next;
  const int64_t* starts = next.pair_starts();
  for (int64_t i = GridTeam::warp(); i < next.nodes; i += GridTeam::warps()) {
    next.for_partners(i, i + 1, [&](int64_t j, int64_t rank) {
      a.first[starts[i] + rank] = i, a.second[starts[i] + rank] = j;
    });
    if (lane() == 0 && i % next.p == 0)
      a.summary[i / next.p * kSummaryFields + kNextPairs] = double(starts[i + next.p] - starts[i]);
  }
}

}  // namespace concord
