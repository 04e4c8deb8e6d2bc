// What every entry point of the C interface needs.
#pragma once

#include <new>

#ifdef _WIN32
#define CONCORD_EXPORT extern "C" __declspec(dllexport)
#else
#define CONCORD_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace concord {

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

}  // namespace concord
