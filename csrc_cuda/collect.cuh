// The violator scan: updates the shortlists of a gradient tile's rows and columns from that tile.
#pragma once

#include <cmath>

#include "warp.cuh"

namespace concord {

constexpr int kLongestShortlist = 256;  // LONGEST_SHORTLIST in operands.py

template <typename T>
struct CollectArgs {
  T *tile, *scores;
  int64_t* partners;
  const int64_t *first, *second;
  int64_t excluded, problems, rows, columns, row_start, column_start, p, length;

  __device__ T* row_of(int64_t problem, int64_t r) const {
    return tile + (problem * rows + r) * columns;
  }
};

template <typename T>
__global__ void zero_excluded_kernel(CollectArgs<T> a) {
  for (int64_t edge = thread_in_grid(); edge < a.excluded; edge += threads_in_grid()) {
    const int64_t problem = a.first[edge] / a.p;
    const int64_t r = a.first[edge] % a.p - a.row_start, c = a.second[edge] % a.p - a.column_start;
    if (r < 0 || r >= a.rows || c < 0 || c >= a.columns) continue;
    a.row_of(problem, r)[c] = 0;
    if (a.row_start == a.column_start) a.row_of(problem, c)[r] = 0;
  }
}

template <typename T>
struct Candidate {
  T score;
  int64_t partner;

  // Ties go to the lower partner, so a list does not depend on the order of insertion.
  __device__ bool beats(Candidate other) const {
    return score > other.score || (score == other.score && partner < other.partner);
  }
  __device__ Candidate from_lane(int source) const {
    return {__shfl_sync(kAllLanes, score, source), __shfl_sync(kAllLanes, partner, source)};
  }
};

// A node's shortlist in the registers of a warp: entry k is in slot k / 32 of lane k % 32. The
// loops over slots have a fixed count, so that the compiler unrolls them and keeps the registers.
template <typename T>
class WarpShortlist {
 public:
  __device__ WarpShortlist(const T* scores, const int64_t* partners, int length) : length_(length) {
    for (int slot = 0; slot < kSlots; ++slot) {
      const int k = slot * kWarp + lane();
      entries_[slot] = k < length ? Candidate<T>{scores[k], partners[k]} : Candidate<T>{0, -1};
    }
    cutoff_ = last_score();
  }

  // An empty list, which takes only scores above the floor.
  __device__ WarpShortlist(T floor, int length) : length_(length), cutoff_(floor) {
    for (int slot = 0; slot < kSlots; ++slot) entries_[slot] = {floor, -1};
  }

  __device__ void store(T* scores, int64_t* partners) const {
    for (int slot = 0; slot < kSlots; ++slot) {
      const int k = slot * kWarp + lane();
      if (k < length_) scores[k] = entries_[slot].score, partners[k] = entries_[slot].partner;
    }
  }

  // Visits those of this lane's entries that are not empty.
  template <typename Visit>
  __device__ void for_own_entries(Visit visit) const {
    CONCORD_UNROLL
    for (int slot = 0; slot < kSlots; ++slot)
      if (slot * kWarp + lane() < length_ && entries_[slot].partner >= 0) visit(entries_[slot]);
  }

  // Each lane offers a score, or none, for the partner first_partner + lane.
  __device__ void offer(bool is_candidate, T score, int64_t first_partner) {
    unsigned hits = __ballot_sync(kAllLanes, is_candidate && score >= cutoff_);
    if (!hits) return;
    for (; hits; hits &= hits - 1) {
      const int hit = __ffs(hits) - 1;
      insert({__shfl_sync(kAllLanes, score, hit), first_partner + hit});
    }
    cutoff_ = last_score();
  }

 private:
  __device__ T last_score() const {
    T score = 0;
    for (int slot = 0; slot < kSlots; ++slot)
      if (slot * kWarp < length_) score = entries_[slot].score;
    return __shfl_sync(kAllLanes, score, (length_ - 1) % kWarp);
  }

  // All lanes pass the same candidate. The entries that it beats move down by one, all at once.
  __device__ void insert(Candidate<T> candidate) {
    Candidate<T> carried{T(INFINITY), -1};  // for lane 0: the last entry of the slot before
    for (int slot = 0; slot < kSlots; ++slot) {
      if (slot * kWarp >= length_) continue;
      const Candidate<T> rotated = entries_[slot].from_lane((lane() + kWarp - 1) % kWarp);
      const Candidate<T> before = lane() == 0 ? carried : rotated;
      carried = rotated;
      if (candidate.beats(entries_[slot]))
        entries_[slot] = candidate.beats(before) ? before : candidate;
    }
  }

  static constexpr int kSlots = kLongestShortlist / kWarp;
  Candidate<T> entries_[kSlots];
  int length_;
  T cutoff_;
};

// A warp to each row of the tile, or to each column. The warps of a block take columns that lie
// side by side, and so share their cache lines.
template <typename T, bool kByColumn>
__global__ void scan_kernel(CollectArgs<T> a) {
  const int64_t lines = kByColumn ? a.columns : a.rows, count = kByColumn ? a.rows : a.columns;
  const int64_t stride = kByColumn ? a.columns : 1;
  for (int64_t k = GridTeam::warp(); k < a.problems * lines; k += GridTeam::warps()) {
    const int64_t problem = k / lines, line = k % lines;
    const int64_t node = problem * a.p + (kByColumn ? a.column_start : a.row_start) + line;
    const int64_t first_partner = problem * a.p + (kByColumn ? a.row_start : a.column_start);
    const T* entries = kByColumn ? a.row_of(problem, 0) + line : a.row_of(problem, line);
    T* scores = a.scores + node * a.length;
    int64_t* partners = a.partners + node * a.length;
    WarpShortlist<T> list(scores, partners, int(a.length));
    for (int64_t begin = 0; begin < count; begin += kWarp) {
      const int64_t index = begin + lane();
      const bool is_candidate = index < count && first_partner + index != node;
      const T size = is_candidate ? std::fabs(entries[index * stride]) : T(0);
      list.offer(is_candidate, size, first_partner + begin);
    }
    list.store(scores, partners);
  }
}

}  // namespace concord
