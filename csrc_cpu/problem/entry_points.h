// The entry points of forming S, and of the products and scans with it.
#pragma once

#include "../base/export.h"
#include "collect.h"
#include "evaluation.h"
#include "gram.h"
#include "products.h"
#include "streamed.h"

namespace concord {

CONCORD_EXPORT int concord_gram_beats_mkl() {
#if defined(__AVX2__) && defined(_OPENMP) && defined(__GNUC__)
  __builtin_cpu_init();
  return __builtin_cpu_is("amd") != 0;
#else
  return 0;
#endif
}

CONCORD_EXPORT int concord_gram(const void* rows, void* out, int64_t n, int64_t p,
                                int64_t row_stride, int64_t column_stride, int is_double,
                                int is_first, int is_last, int threads) {
  return run(is_double, [&](auto zero) {
    using T = decltype(zero);
    Gram<T> gram(static_cast<T*>(out), p, threads);
    gram.add(static_cast<const T*>(rows), n, {row_stride, column_stride}, is_first);
    if (is_last) mirror(static_cast<T*>(out), p, threads);
  });
}

CONCORD_EXPORT int concord_mirror(void* out, int64_t p, int is_double, int threads) {
  return run(is_double, [&](auto zero) { mirror(static_cast<decltype(zero)*>(out), p, threads); });
}

CONCORD_EXPORT int concord_multiply(const Rows* rows, const Edges* edges, const void* values,
                                    void* state, int threads) {
  return run(rows->is_double, [&](auto zero) {
    using T = decltype(zero);
    multiply(*rows, *edges, static_cast<const T*>(values), static_cast<T*>(state), threads);
  });
}

CONCORD_EXPORT int concord_sample(const Rows* rows, const Edges* at, const void* state, void* out,
                                  int threads) {
  return run(rows->is_double, [&](auto zero) {
    using T = decltype(zero);
    sample(*rows, *at, static_cast<const T*>(state), static_cast<T*>(out), threads);
  });
}

CONCORD_EXPORT int concord_sample_directly(const Rows* rows, const Edges* edges, const void* values,
                                           const Edges* at, void* out, int threads) {
  return run(rows->is_double, [&](auto zero) {
    using T = decltype(zero);
    sample_directly(*rows, *edges, static_cast<const T*>(values), *at, static_cast<T*>(out),
                    threads);
  });
}

CONCORD_EXPORT int concord_stream(const Rows* rows, const Edges* edges, const void* values,
                                  const Tile* tile, int threads) {
  return run(rows->is_double, [&](auto zero) {
    stream(*rows, *edges, static_cast<const decltype(zero)*>(values), *tile, threads);
  });
}

CONCORD_EXPORT int concord_evaluate(const Rows* rows, const Edges* edges, const Descent* task,
                                    const void* product, void* quadratic, void* by_variable,
                                    double* objective, int) {
  return run(rows->is_double, [&](auto zero) {
    using T = decltype(zero);
    evaluate(*edges, rows->nodes, *task, static_cast<const T*>(product), static_cast<T*>(quadratic),
             static_cast<T*>(by_variable), objective);
  });
}

CONCORD_EXPORT int concord_collect(const Tile* tile, const Edges* excluded, int threads) {
  return run(tile->is_double,
             [&](auto zero) { Collector<decltype(zero)>(*tile, *excluded).run(threads); });
}

}  // namespace concord
