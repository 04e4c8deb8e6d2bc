// Runs one operator of csrc_cuda/ on the host: arguments on standard input, tensors back on output.
#include <cstdlib>
#include <string>

#include "stand_in.h"
// The stand-in must come first.
#include "../../../csrc_cuda/operators.cuh"

namespace {

// Each buffer has its exact size, so that the address sanitizer sees any overrun.
struct Tensor {
  int64_t item_size, count, shape[3];
  std::vector<char> bytes;

  int64_t size(int dimension) const { return shape[dimension]; }
  int64_t numel() const { return count; }
  template <typename T>
  T* data_ptr() const {
    if (sizeof(T) != item_size) std::abort();
    return reinterpret_cast<T*>(const_cast<char*>(bytes.data()));
  }
};

template <typename T>
void run(const std::string& name, const std::vector<Tensor>& t, const std::vector<double>& n) {
  concord::Operators<T, Tensor> ops;
  stand_in::Device device;
  if (name == "multiply") return ops.multiply(device, t[0], t[1], t[2], t[3], t[4], t[5]);
  if (name == "sample") return ops.sample(device, t[0], t[1], t[2], t[3], t[4]);
  if (name == "collect") return ops.collect(device, t[0], t[1], t[2], t[3], t[4], n[0], n[1], n[2]);
  if (name == "survey")
    return ops.survey(device, t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], t[9], t[10],
                      t[11], t[12], t[13], t[14], t[15], t[16], t[17], n[0], n[1], n[2]);
  if (name == "regrow")
    return ops.regrow(device, t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], t[9], t[10],
                      t[11], t[12], t[13]);
  if (name == "circle_pair") {  // for sizes at which no sweep could run here
    const concord::Pair pair =
        concord::CircleClasses{int64_t(n[0]), int64_t(n[1])}.pair(0, n[2], n[3]);
    std::memcpy(t[0].data_ptr<int64_t>(), &pair, sizeof pair);
    return;
  }
  const auto args = ops.sweep_args(t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], n[0], n[1] != 0,
                                   n[2], n[3], n[4]);
  if (name == "sweep") return ops.sweep(device, args, t[8], t[9], t[10], t[11]);
  if (name == "circle_sweep") return ops.circle_sweep(device, args);
  if (name == "update_diagonal") return ops.update_diagonal(device, args);
  const auto point = ops.evaluate_args(args, t[8], t[9], t[10], t[11], t[12], t[13], t[14]);
  if (name == "evaluate") return ops.evaluate(device, point);
  if (name == "descend")
    return ops.descend(device, point, t[15], t[16], t[17], t[18], t[19], n[5], n[6]);
  std::abort();
}

}  // namespace

int main(int count, char** words) {
  std::vector<double> numbers;
  for (int k = 2; k < count; ++k) numbers.push_back(std::atof(words[k]));
  std::vector<Tensor> tensors;
  for (int64_t h[5]; std::fread(h, sizeof h, 1, stdin) == 1;) {
    tensors.push_back({h[0], h[1], {h[2], h[3], h[4]}, std::vector<char>(h[0] * h[1])});
    if (h[1] && std::fread(tensors.back().bytes.data(), h[0] * h[1], 1, stdin) != 1) return 2;
  }
  (tensors[0].item_size == 8 ? run<double> : run<float>)(words[1], tensors, numbers);
  for (const Tensor& tensor : tensors)
    if (tensor.count) std::fwrite(tensor.bytes.data(), tensor.bytes.size(), 1, stdout);
}
