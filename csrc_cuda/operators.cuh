// Turns tensors into kernel launches. Device and Tensor are parameters, so that tests can run this
// code on the host. A Device has resident_blocks, can_cooperate, launch and launch_cooperative.
#pragma once

#include <algorithm>

#include "collect.cuh"
#include "descend.cuh"
#include "evaluate.cuh"
#include "products.cuh"
#include "regrow.cuh"
#include "survey.cuh"
#include "sweep.cuh"

namespace concord {

constexpr int kBlockThreads = 256;
constexpr int kBlockWarps = kBlockThreads / kWarp;
constexpr int64_t kMostCellsForBlock = 1 << 15;  // of the state, if one block is to form it

// No more blocks than can run at once: the kernels stride, and a grid barrier requires it.
template <typename Device, typename Args>
unsigned grid_for(Device& device, void (*kernel)(Args), int64_t threads) {
  const int64_t wanted = (threads + kBlockThreads - 1) / kBlockThreads;
  return unsigned(std::clamp<int64_t>(wanted, 1, device.resident_blocks(kernel, kBlockThreads)));
}

template <typename Device, typename Args>
void launch(Device& device, void (*kernel)(Args), int64_t threads, const Args& args) {
  if (threads > 0) device.launch(kernel, grid_for(device, kernel, threads), kBlockThreads, args);
}

// A block's barrier is far cheaper than the grid's, so a problem gets one block to itself unless
// its classes can occupy more warps and the batch leaves blocks idle.
template <typename T, typename Classes, typename Device>
void launch_sweep(Device& device, const ScheduledArgs<T, Classes>& args, int64_t edges) {
  const auto on_grid = sweep_kernel<T, Classes, GridTeam>;
  const int64_t problems = args.sweep.problems;
  const int64_t class_size = edges / std::max<int64_t>(problems * args.classes.count, 1);
  // The first classes of a greedy colouring are a few times the mean.
  const int64_t warps = std::min(4 * class_size, args.sweep.p / 2);
  const unsigned blocks = grid_for(device, on_grid, warps * kWarp);
  if (device.can_cooperate() && class_size > kBlockWarps && problems < blocks)
    device.launch_cooperative(on_grid, blocks, kBlockThreads, args);
  else
    launch(device, sweep_kernel<T, Classes, BlockTeam>, problems * kBlockThreads, args);
}

// As for a sweep, but the products with Omega can use the grid even where the classes cannot.
// rows is the number of warps that have room for their partial sums.
template <typename T, typename Device>
void launch_descent(Device& device, const DescendArgs<T>& args, int64_t rows) {
  const auto on_grid = descend_kernel<T, GridTeam>;
  const SweepArgs<T>& task = args.point.task;
  const int64_t most_threads = rows / kBlockWarps * kBlockThreads;
  const int64_t class_size = args.point.pairs / (task.problems * args.classes.count);
  const bool is_large = class_size > kBlockWarps || task.p * task.width > kMostCellsForBlock;
  const unsigned blocks = grid_for(device, on_grid, std::min(task.p / 2 * kWarp, most_threads));
  if (device.can_cooperate() && is_large && task.problems < blocks)
    device.launch_cooperative(on_grid, blocks, kBlockThreads, args);
  else
    launch(device, descend_kernel<T, BlockTeam>,
           std::min(task.problems * kBlockThreads, most_threads), args);
}

template <typename T, typename Tensor>
struct Operators {
  using In = const Tensor&;

  static T* real(In tensor) { return tensor.template data_ptr<T>(); }
  static int64_t* index(In tensor) { return tensor.template data_ptr<int64_t>(); }
  static double* wide(In tensor) { return tensor.template data_ptr<double>(); }

  template <typename Device>
  static void multiply(Device& device, In basis, In state, In values, In row_starts, In column,
                       In variable) {
    const MultiplyArgs<T> args{real(basis),   real(values),
                               real(state),   {index(row_starts), index(column), index(variable)},
                               basis.size(0), basis.size(1)};
    launch(device, multiply_kernel<T>, basis.numel(), args);
  }

  template <typename Device>
  static void sample(Device& device, In basis, In state, In row, In column, In out) {
    const SampleArgs<T> args{real(basis), real(state), index(row),   index(column),
                             real(out),   out.numel(), basis.size(1)};
    launch(device, sample_kernel<T>, out.numel() * kWarp, args);
  }

  // The leading arguments of the sweeps, the evaluation and the descent.
  static SweepArgs<T> sweep_args(In basis, In state, In values, In lam, In table, In row_starts,
                                 In column, In variable, int64_t p, bool is_covariance,
                                 int64_t penalty, int64_t diagonal, double gamma) {
    return {real(basis),
            real(lam),
            real(table),
            real(state),
            real(values),
            {index(row_starts), index(column), index(variable)},
            basis.size(0) / p,
            p,
            basis.size(1),
            is_covariance,
            {int32_t(penalty), int32_t(diagonal), gamma}};
  }

  template <typename Device>
  static void sweep(Device& device, const SweepArgs<T>& args, In first, In second, In order,
                    In starts) {
    const ListedClasses classes{index(first), index(second), index(order), index(starts),
                                (starts.numel() - 1) / args.problems};
    launch_sweep(device, ScheduledArgs<T, ListedClasses>{args, classes}, order.numel());
  }

  template <typename Device>
  static void circle_sweep(Device& device, const SweepArgs<T>& args) {
    const CircleClasses classes{args.p, args.p % 2 ? args.p : args.p - 1};
    const int64_t edges = args.problems * (args.p * (args.p - 1) / 2);
    launch_sweep(device, ScheduledArgs<T, CircleClasses>{args, classes}, edges);
  }

  template <typename Device>
  static void update_diagonal(Device& device, const SweepArgs<T>& args) {
    launch(device, diagonal_kernel<T>, args.problems * args.p * kWarp, args);
  }

  static EvaluateArgs<T> evaluate_args(const SweepArgs<T>& task, In first, In second,
                                       In diagonal_product, In quadratic, In gradient, In residual,
                                       In objective) {
    return {
        task,           index(first),   index(second),   real(diagonal_product), real(quadratic),
        real(gradient), real(residual), wide(objective), first.numel()};
  }

  template <typename Device>
  static void evaluate(Device& device, const EvaluateArgs<T>& args) {
    const SweepArgs<T>& task = args.task;
    const int64_t for_pairs = args.pairs * (task.is_covariance ? 1 : kWarp);
    launch(device, evaluate_kernel<T>, std::max(task.problems * task.p * kWarp, for_pairs), args);
  }

  template <typename Device>
  static void descend(Device& device, const EvaluateArgs<T>& point, In order, In starts,
                      In iterates, In partial_sums, In progress, double tol, int64_t max_sweeps) {
    const ListedClasses classes{point.first, point.second, index(order), index(starts),
                                (starts.numel() - 1) / point.task.problems};
    const DescendArgs<T> args{point,          classes, real(iterates), wide(partial_sums),
                              wide(progress), tol,     max_sweeps};
    launch_descent(device, args, partial_sums.numel() / kGramEntries);
  }

  template <typename Device>
  static void collect(Device& device, In tile, In scores, In partners, In first, In second,
                      int64_t row_start, int64_t column_start, int64_t p) {
    const CollectArgs<T> args{real(tile),    real(scores),  index(partners), index(first),
                              index(second), first.numel(), tile.size(0),    tile.size(1),
                              tile.size(2),  row_start,     column_start,    p,
                              scores.size(1)};
    launch(device, zero_excluded_kernel<T>, args.excluded, args);
    launch(device, scan_kernel<T, false>, args.problems * args.rows * kWarp, args);
    if (row_start != column_start)
      launch(device, scan_kernel<T, true>, args.problems * args.columns * kWarp, args);
  }

  static NextPairs next_pairs(In marks, In starts) {
    return {marks.template data_ptr<uint8_t>(), index(starts), marks.size(0), marks.size(1)};
  }

  template <typename Device>
  static void survey(Device& device, In product, In values, In table, In row_starts, In column,
                     In variable, In diagonal_product, In quadratic, In gradient, In residual,
                     In objective, In progress, In tallies, In summary, In marks, In starts,
                     In first, In second, int64_t length, double lam, double floor) {
    const SurveyArgs<T> args{real(product),
                             real(values),
                             real(table),
                             {index(row_starts), index(column), index(variable)},
                             real(diagonal_product),
                             real(quadratic),
                             real(gradient),
                             real(residual),
                             wide(objective),
                             progress.numel() ? wide(progress) : nullptr,
                             wide(tallies),
                             wide(summary),
                             next_pairs(marks, starts),
                             index(first),
                             index(second),
                             length,
                             lam,
                             floor};
    const int64_t nodes = args.next.nodes;
    launch(device, mark_kernel<T>, nodes * kWarp, args);
    launch(device, count_kernel<T>, nodes * kWarp, args);
    launch(device, summarise_kernel<T>, (nodes / args.next.p + 2) * kWarp, args);
    launch(device, list_kernel<T>, nodes * kWarp, args);
  }

  template <typename Device>
  static void regrow(Device& device, In old_values, In old_row_starts, In old_column,
                     In old_variable, In marks, In starts, In listed, In values, In first,
                     In second, In row_starts, In row, In column, In variable) {
    const RegrowArgs<T> args{real(old_values),
                             {index(old_row_starts), index(old_column), index(old_variable)},
                             next_pairs(marks, starts),
                             index(listed),
                             real(values),
                             index(first),
                             index(second),
                             index(row_starts),
                             index(row),
                             index(column),
                             index(variable)};
    launch(device, regrow_kernel<T>, args.next.nodes * kWarp, args);
  }
};

}  // namespace concord
