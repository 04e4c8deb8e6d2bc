// The C interface that Python loads with ctypes. It needs neither torch nor Python to compile.
#include <new>

#include "inference/regressions.h"
#include "losses/gaussian.h"
#include "losses/gaussian_dual.h"
#include "problem/collect.h"
#include "problem/evaluation.h"
#include "problem/gram.h"
#include "problem/products.h"
#include "problem/streamed.h"
#include "selection/refitted.h"
#include "solvers/batch.h"
#include "solvers/fused.h"

#ifdef _WIN32
#define CONCORD_EXPORT extern "C" __declspec(dllexport)
#else
#define CONCORD_EXPORT extern "C" __attribute__((visibility("default")))
#endif

// setup.py derives this from the sources. A library built without it is refused as stale.
#ifndef CONCORD_ABI_NUMBER
#define CONCORD_ABI_NUMBER 0
#endif

using namespace concord;

namespace {

// Calls kernel with a float or a double, to select the precision. Returns 1 if memory ran out.
template <typename Kernel>
int run(bool is_double, Kernel kernel) {
  try {
    is_double ? kernel(double()) : kernel(float());
    return 0;
  } catch (const std::bad_alloc&) {
    return 1;
  }
}

}  // namespace

CONCORD_EXPORT int concord_abi_version() { return CONCORD_ABI_NUMBER; }

CONCORD_EXPORT int concord_is_threaded() {
#ifdef _OPENMP
  return 1;
#else
  return 0;
#endif
}

CONCORD_EXPORT int concord_gram_beats_mkl() {
#if defined(__AVX2__) && defined(_OPENMP) && defined(__GNUC__)
  __builtin_cpu_init();
  return __builtin_cpu_is("amd") != 0;
#else
  return 0;
#endif
}

CONCORD_EXPORT int concord_gram(const void* rows, void* out, int64_t n, int64_t p, int is_double,
                                int is_first, int is_last, int threads) {
  return run(is_double, [&](auto zero) {
    using T = decltype(zero);
    Gram<T> gram(static_cast<T*>(out), p, threads);
    gram.add(static_cast<const T*>(rows), n, is_first);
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

CONCORD_EXPORT int concord_descend(const Rows* rows, const Edges* edges, const Schedule* schedule,
                                   Descent* task, int threads) {
  return run(rows->is_double,
             [&](auto zero) { descend<decltype(zero)>(*rows, *edges, *schedule, *task, threads); });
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

CONCORD_EXPORT int concord_fused(const Rows* rows, const Edges* edges, const Schedule* schedule,
                                 const Fused* task, int threads) {
  return run(rows->is_double, [&](auto zero) {
    FusedSweeps<decltype(zero)>(*rows, *edges, *schedule, *task, threads).run();
  });
}

CONCORD_EXPORT int concord_gaussian(const Gaussian* task, int64_t begin, int64_t end, int threads) {
  return run(true, [&](auto) { ColumnDescent(*task, threads).run(begin, end); });
}

CONCORD_EXPORT int concord_gaussian_dual(const Gaussian* task, int64_t begin, int64_t end,
                                         double* change, int) {
  return run(true, [&](auto) { *change = DualAscent(*task).run(begin, end); });
}

CONCORD_EXPORT int concord_refit(const Rows* rows, const Edges* edges, const int64_t* nodes,
                                 int64_t count, double inflation, double* variances, int threads) {
  return run(rows->is_double, [&](auto zero) {
    refit<decltype(zero)>(*rows, *edges, nodes, count, inflation, variances, threads);
  });
}

CONCORD_EXPORT int concord_regress(const Regressions* task, int threads) {
  return run(true, [&](auto) { regress(*task, threads); });
}

CONCORD_EXPORT int concord_colour(const Edges* edges, int64_t nodes, int64_t* colours, int) {
  return run(true, [&](auto) { colour_edges(*edges, nodes, colours); });
}
