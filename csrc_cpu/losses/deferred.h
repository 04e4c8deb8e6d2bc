// A dense symmetric matrix that defers its rank-one updates, and applies several in one pass.
// One at a time they are bound by memory; together they are a matrix product.
#pragma once

#include <algorithm>
#include <vector>

#include "../base/tile.h"

namespace concord {

class DeferredMatrix {
 public:
  DeferredMatrix(double* matrix, int64_t p, int threads)
      : matrix_(matrix),
        p_(p),
        threads_(p * p > kParallelWork ? threads : 1),
        terms_(kCapacity * p),
        gathered_(kCapacity * p) {}

  // Adds weight * v v'.
  void add(const double* v, double weight) {
    std::copy_n(v, p_, &terms_[pending_ * p_]);
    weights_[pending_++] = weight;
    if (pending_ == kCapacity) flush();
  }

  void flush() {
    if (!pending_) return;
#pragma omp parallel for num_threads(threads_) schedule(static)
    for (int64_t top = 0; top < p_; top += kHeight) add_terms(terms_.data(), p_, top, matrix_);
    pending_ = 0;
  }

  // out += the sum of factors[a] times row rows[a].
  void add_rows(const int64_t* rows, const double* factors, int64_t count, double* out) const {
    for (int64_t a = 0; a < count; ++a)
      if (factors[a] != 0) axpy(out, factors[a], matrix_ + rows[a] * p_, p_);
    for (int t = 0; t < pending_; ++t) {
      const double* term = &terms_[t * p_];
      double projection = 0;
      for (int64_t a = 0; a < count; ++a) projection += factors[a] * term[rows[a]];
      axpy(out, weights_[t] * projection, term, p_);
    }
  }

  // The square block of these rows and columns.
  void block(const int64_t* rows, int64_t count, double* out) {
    for (int64_t a = 0; a < count; ++a)
      for (int64_t b = 0; b < count; ++b) out[a * count + b] = matrix_[rows[a] * p_ + rows[b]];
    for (int t = 0; t < pending_; ++t)
      for (int64_t a = 0; a < count; ++a) gathered_[t * count + a] = terms_[t * p_ + rows[a]];
    for (int64_t top = 0; top < count; top += kHeight) add_terms(gathered_.data(), count, top, out);
  }

 private:
  static constexpr int kCapacity = 16, kHeight = kTileHeight, kWidth = kTileVectors * 4;
  double* matrix_;
  const int64_t p_;
  const int threads_;
  std::vector<double> terms_, gathered_;
  double weights_[kCapacity];
  int pending_ = 0;

  // Adds the pending terms to a strip of rows of a square matrix, a tile in registers at a time.
  void add_terms(const double* terms, int64_t size, int64_t top, double* out) const {
    const int height = std::min<int64_t>(kHeight, size - top);
    double factors[kCapacity][kHeight];
    for (int t = 0; t < pending_; ++t)
      for (int r = 0; r < height; ++r) factors[t][r] = weights_[t] * terms[t * size + top + r];
    out += top * size;
    int64_t left = 0;
    for (; height == kHeight && left + kWidth <= size; left += kWidth)
      multiply_tile<kTileVectors, double>({factors[0], kHeight}, {terms + left, size}, pending_,
                                          {out + left, size}, false);
    for (; height == kHeight && left + 4 <= size; left += 4)
      multiply_tile<1, double>({factors[0], kHeight}, {terms + left, size}, pending_,
                               {out + left, size}, false);
    for (int t = 0; left < size && t < pending_; ++t)
      for (int r = 0; r < height; ++r)
        axpy(out + r * size + left, factors[t][r], terms + t * size + left, size - left);
  }
};

}  // namespace concord
