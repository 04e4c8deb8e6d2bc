// Registers the kernels as torch operators, and launches them on torch's current device and stream.
#include <ATen/core/Tensor.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <torch/library.h>

#include <string>

#include "operators.cuh"

namespace {

using In = const at::Tensor&;

class Gpu {
 public:
  explicit Gpu(c10::Device device)
      : guard_(device), index_(device.index()), stream_(c10::cuda::getCurrentCUDAStream(index_)) {}

  bool can_cooperate() const { return attribute(cudaDevAttrCooperativeLaunch); }

  template <typename Args>
  int64_t resident_blocks(void (*kernel)(Args), int threads) const {
    int each = 0;
    C10_CUDA_CHECK(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&each, kernel, threads, 0));
    TORCH_CHECK(each > 0, "concord_torch: a kernel does not fit on this GPU");
    return int64_t(each) * attribute(cudaDevAttrMultiProcessorCount);
  }

  template <typename Args>
  void launch(void (*kernel)(Args), unsigned blocks, int threads, Args args) const {
    void* arguments[] = {&args};
    C10_CUDA_CHECK(cudaLaunchKernel(reinterpret_cast<void*>(kernel), dim3(blocks), dim3(threads),
                                    arguments, 0, stream_));
  }

  template <typename Args>
  void launch_cooperative(void (*kernel)(Args), unsigned blocks, int threads, Args args) const {
    void* arguments[] = {&args};
    C10_CUDA_CHECK(cudaLaunchCooperativeKernel(reinterpret_cast<void*>(kernel), dim3(blocks),
                                               dim3(threads), arguments, 0, stream_));
  }

 private:
  c10::cuda::CUDAGuard guard_;
  c10::DeviceIndex index_;
  cudaStream_t stream_;

  int attribute(cudaDeviceAttr which) const {
    int value = 0;
    C10_CUDA_CHECK(cudaDeviceGetAttribute(&value, which, index_));
    return value;
  }
};

// Calls body(operators, gpu) in the precision of the first tensor. data_ptr checks the other types.
template <typename Body>
void dispatch(std::initializer_list<at::Tensor> tensors, Body body) {
  In lead = *tensors.begin();
  for (In tensor : tensors)
    TORCH_CHECK(tensor.device() == lead.device() && tensor.is_contiguous(),
                "concord_torch: operands must be contiguous and on one GPU");
  Gpu gpu(lead.device());
  if (lead.scalar_type() == at::kDouble)
    body(concord::Operators<double, at::Tensor>(), gpu);
  else
    body(concord::Operators<float, at::Tensor>(), gpu);
}

void multiply(In basis, In state, In values, In row_starts, In column, In variable) {
  dispatch({basis, state, values, row_starts, column, variable}, [&](auto ops, Gpu& gpu) {
    ops.multiply(gpu, basis, state, values, row_starts, column, variable);
  });
}

void sample(In basis, In state, In row, In column, In out) {
  dispatch({basis, state, row, column, out},
           [&](auto ops, Gpu& gpu) { ops.sample(gpu, basis, state, row, column, out); });
}

#define SWEEP_PARAMETERS                                                                  \
  In basis, In state, In values, In lam, In table, In row_starts, In column, In variable, \
      int64_t p, bool is_covariance, int64_t penalty, int64_t diagonal, double gamma
#define SWEEP_TENSORS basis, state, values, lam, table, row_starts, column, variable
#define SWEEP_ARGS ops.sweep_args(SWEEP_TENSORS, p, is_covariance, penalty, diagonal, gamma)

void sweep(SWEEP_PARAMETERS, In first, In second, In order, In starts) {
  dispatch({SWEEP_TENSORS, first, second, order, starts},
           [&](auto ops, Gpu& gpu) { ops.sweep(gpu, SWEEP_ARGS, first, second, order, starts); });
}

void circle_sweep(SWEEP_PARAMETERS) {
  dispatch({SWEEP_TENSORS}, [&](auto ops, Gpu& gpu) { ops.circle_sweep(gpu, SWEEP_ARGS); });
}

void update_diagonal(SWEEP_PARAMETERS) {
  dispatch({SWEEP_TENSORS}, [&](auto ops, Gpu& gpu) { ops.update_diagonal(gpu, SWEEP_ARGS); });
}

#define POINT_PARAMETERS \
  In first, In second, In diagonal_product, In quadratic, In gradient, In residual, In objective
#define POINT_TENSORS first, second, diagonal_product, quadratic, gradient, residual, objective
#define POINT_ARGS ops.evaluate_args(SWEEP_ARGS, POINT_TENSORS)

void evaluate(SWEEP_PARAMETERS, POINT_PARAMETERS) {
  dispatch({SWEEP_TENSORS, POINT_TENSORS},
           [&](auto ops, Gpu& gpu) { ops.evaluate(gpu, POINT_ARGS); });
}

void descend(SWEEP_PARAMETERS, POINT_PARAMETERS, In order, In starts, In iterates, In partial_sums,
             In progress, double tol, int64_t max_sweeps) {
  dispatch({SWEEP_TENSORS, POINT_TENSORS, order, starts, iterates, partial_sums, progress},
           [&](auto ops, Gpu& gpu) {
             ops.descend(gpu, POINT_ARGS, order, starts, iterates, partial_sums, progress, tol,
                         max_sweeps);
           });
}

void collect(In tile, In scores, In partners, In first, In second, int64_t row_start,
             int64_t column_start, int64_t p) {
  dispatch({tile, scores, partners, first, second}, [&](auto ops, Gpu& gpu) {
    ops.collect(gpu, tile, scores, partners, first, second, row_start, column_start, p);
  });
}

#define SURVEY_TENSORS                                                                         \
  product, values, table, row_starts, column, variable, diagonal_product, quadratic, gradient, \
      residual, objective, progress, tallies, summary, marks, starts, first, second

void survey(In product, In values, In table, In row_starts, In column, In variable,
            In diagonal_product, In quadratic, In gradient, In residual, In objective, In progress,
            In tallies, In summary, In marks, In starts, In first, In second, int64_t length,
            double lam, double floor) {
  dispatch({SURVEY_TENSORS},
           [&](auto ops, Gpu& gpu) { ops.survey(gpu, SURVEY_TENSORS, length, lam, floor); });
}

#define REGROW_TENSORS                                                                        \
  old_values, old_row_starts, old_column, old_variable, marks, starts, listed, values, first, \
      second, row_starts, row, column, variable

void regrow(In old_values, In old_row_starts, In old_column, In old_variable, In marks, In starts,
            In listed, In values, In first, In second, In row_starts, In row, In column,
            In variable) {
  dispatch({REGROW_TENSORS}, [&](auto ops, Gpu& gpu) { ops.regrow(gpu, REGROW_TENSORS); });
}

}  // namespace

TORCH_LIBRARY(concord_torch, library) {
  const std::string slots = "Tensor row_starts, Tensor column, Tensor variable";
  const std::string common =
      "(Tensor basis, Tensor(a!) state, Tensor(b!) values, Tensor lam, Tensor table, " + slots +
      ", int p, bool is_covariance, int penalty, int diagonal, float gamma";
  const auto define = [&](const std::string& head) { library.def((head + ") -> ()").c_str()); };
  define("multiply(Tensor basis, Tensor(a!) state, Tensor values, " + slots);
  define("sample(Tensor basis, Tensor state, Tensor row, Tensor column, Tensor(a!) out");
  define("sweep" + common + ", Tensor first, Tensor second, Tensor order, Tensor starts");
  define("circle_sweep" + common);
  define("update_diagonal" + common);
  const std::string point =
      ", Tensor first, Tensor second, Tensor(c!) diagonal_product, Tensor(d!) quadratic, "
      "Tensor(e!) gradient, Tensor(f!) residual, Tensor(g!) objective";
  define("evaluate" + common + point);
  define("descend" + common + point +
         ", Tensor order, Tensor starts, Tensor(h!) iterates, Tensor(i!) partial_sums, "
         "Tensor(j!) progress, float tol, int max_sweeps");
  define(
      "collect(Tensor(a!) tile, Tensor(b!) scores, Tensor(c!) partners, Tensor first, "
      "Tensor second, int row_start, int column_start, int p");
  define("survey(Tensor product, Tensor values, Tensor table, " + slots +
         ", Tensor diagonal_product, Tensor quadratic, Tensor gradient, Tensor residual, "
         "Tensor objective, Tensor progress, Tensor(a!) tallies, Tensor(b!) summary, "
         "Tensor(c!) marks, Tensor(d!) starts, Tensor(e!) first, Tensor(f!) second, int length, "
         "float lam, float floor");
  define(
      "regrow(Tensor old_values, Tensor old_row_starts, Tensor old_column, Tensor old_variable, "
      "Tensor marks, Tensor starts, Tensor listed, Tensor(a!) values, Tensor(b!) first, "
      "Tensor(c!) second, Tensor(d!) row_starts, Tensor(e!) row, Tensor(f!) column, "
      "Tensor(g!) variable");
}

TORCH_LIBRARY_IMPL(concord_torch, CUDA, library) {
  library.impl("multiply", multiply);
  library.impl("sample", sample);
  library.impl("sweep", sweep);
  library.impl("circle_sweep", circle_sweep);
  library.impl("update_diagonal", update_diagonal);
  library.impl("evaluate", evaluate);
  library.impl("descend", descend);
  library.impl("collect", collect);
  library.impl("survey", survey);
  library.impl("regrow", regrow);
}
