// Checks the KKT conditions of all pairs, tile by tile, and picks those to add to the working set.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numeric>
#include <vector>

#include "../base/rules.h"
#include "iterate.h"

namespace concord {

template <typename T>
struct Scanned {
  std::vector<Entry<T>> candidates;  // sorted
  double residual = 0;               // the largest over all pairs
  int64_t violators = 0;             // outside the working set
  int64_t left_out = 0;              // violators that are not among the candidates
};

template <typename T>
class PairScan {
 public:
  PairScan(const NodeRows<T>& basis, bool is_covariance, double lam, int threads)
      : is_covariance_(is_covariance),
        p_(basis.nodes()),
        depth_(is_covariance ? 0 : basis.columns()),
        panels_((p_ + kPanel - 1) / kPanel),
        lam_(T(lam)),
        threads_(p_ > 2 * kHeight ? threads : 1),
        packed_basis_(allocate<T>(panels_ * kPanel * depth_)),
        packed_state_(allocate<T>(panels_ * kPanel * depth_)) {
    pack(basis, packed_basis_.get());
  }

  int64_t work() const { return p_ * p_ * (depth_ + 8); }

  // Each node nominates its `length` largest gradients outside the working set. The state is that
  // of omega.
  Scanned<T> run(const Iterate<T>& omega, const NodeRows<T>& state, int64_t length) {
    const auto is_one = [](const Entry<T>& node) { return node.value == 1; };
    const bool is_identity =
        omega.pairs.empty() && std::all_of(omega.diagonal.begin(), omega.diagonal.end(), is_one);
    if (!is_identity) pack(state, packed_state_.get());
    std::vector<Findings> findings(threads_, Findings(p_, length, T(kScreeningRatio) * lam_));
    std::atomic<int64_t> next{0};
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int part = 0; part < threads_; ++part)
      for (int64_t top; (top = next.fetch_add(kHeight)) < p_;)
        scan_rows(top, omega, state, is_identity, findings[part]);
    return merged(findings);
  }

 private:
  static constexpr int64_t kPanel = kTileVectors * kLanes<T>, kHeight = 4 * kPanel;
  // A pair is a candidate once its gradient is above this share of lam.
  static constexpr double kScreeningRatio = 0.95;
  using Tile = T[kHeight][kPanel];

  // What one thread has seen. Merging does not depend on how the tiles were shared.
  struct alignas(64) Findings {
    int64_t length, violators = 0;
    T residual = 0;
    std::vector<T> scores, bars;  // a score below its node's bar cannot enter the shortlist
    std::vector<int64_t> partners, sizes;

    Findings(int64_t p, int64_t length, T bar)
        : length(length),
          scores(p * length),
          bars(p + kPanel, bar),
          partners(p * length, -1),
          sizes(p) {}

    void offer(int64_t i, int64_t j, T score) {
      if (score < bars[i]) return;
      sizes[i] = std::min(sizes[i] + 1, length);
      insert_candidate(&scores[i * length], &partners[i * length], sizes[i], score, j);
      if (sizes[i] == length) bars[i] = scores[(i + 1) * length - 1];
    }
  };

  const bool is_covariance_;
  const int64_t p_, depth_, panels_;
  const T lam_;
  const int threads_;
  const Buffer<T> packed_basis_, packed_state_;  // (panels, depth, kPanel)

  void pack(const NodeRows<T>& rows, T* to) const {
    if (is_covariance_) return;
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t left = 0; left < p_; left += kPanel)
      for (int64_t k = 0; k < depth_; ++k)
        for (int64_t c = 0; c < kPanel; ++c)
          to[left * depth_ + k * kPanel + c] = left + c < p_ ? rows[left + c][k] : 0;
  }

  void multiply(const T* down, const T* across, int64_t top, int64_t height, int64_t left,
                Tile& tile, bool replace) const {
    for (int64_t r = 0; r < height; r += kTileHeight) {
      const T* rows = down + (top + r / kPanel * kPanel) * depth_ + r % kPanel;
      multiply_tile<kTileVectors, T>({rows, kPanel}, {across + left * depth_, kPanel}, depth_,
                                     {tile[r], kPanel}, replace);
    }
  }

  // Fills the tile with the gradients, and zeros beyond the last column.
  void fill(Tile& tile, int64_t top, int64_t height, int64_t left, const NodeRows<T>& state,
            bool is_identity) const {
    const T *basis = packed_basis_.get(), *residuals = packed_state_.get();
    if (is_covariance_) {
      for (int64_t r = 0; r < height; ++r)
        for (int64_t c = 0; c < kPanel; ++c)
          tile[r][c] = left + c < p_ ? state[top + r][left + c] + state[left + c][top + r] : 0;
    } else if (is_identity) {
      return multiply(basis, basis, top, height, left, tile, true);
    } else {
      multiply(residuals, basis, top, height, left, tile, true);
      multiply(basis, residuals, top, height, left, tile, false);
    }
    for (int64_t r = 0; r < height; ++r)
      for (T& entry : tile[r]) entry /= 2;
  }

  void scan_rows(int64_t top, const Iterate<T>& omega, const NodeRows<T>& state, bool is_identity,
                 Findings& found) const {
    const int64_t bottom = std::min(top + kHeight, p_);
    const Entry<T>*end = omega.pairs.data() + omega.pairs.size(), *next[kHeight];
    for (int64_t i = top; i < bottom; ++i)
      next[i - top] = std::lower_bound(omega.pairs.data(), end, Entry<T>{int32_t(i), 0, 0, 0});
    alignas(64) Tile tile;
    for (int64_t left = top; left < p_; left += kPanel) {
      const int64_t height = std::min(bottom, left + kPanel) - top;
      fill(tile, top, height, left, state, is_identity);
      for (int64_t i = top; i < top + height; ++i) {
        T* row = tile[i - top];
        if (i >= left) std::fill_n(row, i - left + 1, T(0));
        for (auto& pair = next[i - top]; pair != end && pair->i == i && pair->j < left + kPanel;
             ++pair) {
          T& gradient = row[pair->j - left];
          const T residual = pair->value == 0
                                 ? std::fabs(gradient) - lam_
                                 : std::fabs(gradient + std::copysign(lam_, pair->value));
          found.residual = larger(found.residual, residual), gradient = 0;
        }
        nominate(i, left, row, found);
      }
    }
  }

  void nominate(int64_t i, int64_t left, const T* row, Findings& found) const {
    const T bar = found.bars[i], *bars = found.bars.data() + left, lam = lam_;
    uint32_t passing = 0, violators = 0;
#pragma omp simd reduction(+ : passing, violators)
    for (int c = 0; c < kPanel; ++c) {
      const T size = std::fabs(row[c]);
      passing += size >= smaller(bar, bars[c]), violators += size > lam;
    }
    found.violators += violators;
    if (!passing) return;
    int hits[kPanel], count = 0;  // listed without a branch, which could not be predicted
    for (int c = 0; c < kPanel; ++c)
      hits[count] = c, count += std::fabs(row[c]) >= smaller(bar, bars[c]);
    for (int k = 0; k < count; ++k) {
      const T size = std::fabs(row[hits[k]]);
      if (size > 0) found.offer(i, left + hits[k], size), found.offer(left + hits[k], i, size);
    }
  }

  Scanned<T> merged(std::vector<Findings>& findings) const {
    Findings& all = findings[0];
    const int64_t length = all.length;
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t i = 0; i < p_; ++i)
      for (int part = 1; part < threads_; ++part)
        for (int64_t k = i * length; k < i * length + findings[part].sizes[i]; ++k)
          all.offer(i, findings[part].partners[k], findings[part].scores[k]);
    Scanned<T> result;
    for (const Findings& found : findings) {
      result.violators += found.violators;
      result.residual = larger<double>(result.residual, found.residual);
    }
    // The score travels as the value, until the pairs that both ends nominated are merged.
    std::vector<Entry<T>> nominated;
    for (int32_t i = 0; i < p_; ++i)
      for (int64_t k = i * length; k < i * length + all.sizes[i]; ++k) {
        const auto j = int32_t(all.partners[k]);
        nominated.push_back({std::min(i, j), std::max(i, j), all.scores[k], 0});
      }
    nominated = sorted_by(&Entry<T>::i, sorted_by(&Entry<T>::j, nominated));
    result.left_out = result.violators;
    for (const Entry<T>& pair : nominated) {
      if (!result.candidates.empty() && !(result.candidates.back() < pair)) continue;
      result.candidates.push_back({pair.i, pair.j, 0, 0});
      result.left_out -= pair.value > lam_;
      result.residual = larger<double>(result.residual, pair.value - lam_);
    }
    return result;
  }

  // A stable counting sort.
  std::vector<Entry<T>> sorted_by(int32_t Entry<T>::*end,
                                  const std::vector<Entry<T>>& pairs) const {
    std::vector<int64_t> next(p_ + 1);
    for (const Entry<T>& pair : pairs) ++next[pair.*end + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    std::vector<Entry<T>> sorted(pairs.size());
    for (const Entry<T>& pair : pairs) sorted[next[pair.*end]++] = pair;
    return sorted;
  }
};

}  // namespace concord
