// Aligned, uninitialised memory.
#pragma once

#include <sys/mman.h>

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>

namespace concord {

struct Free {
  void operator()(void* pointer) const { std::free(pointer); }
};

template <typename T>
using Buffer = std::unique_ptr<T, Free>;

// Large buffers ask for huge pages, which are much faster to touch first and to read at random.
template <typename T>
Buffer<T> allocate(int64_t count) {
  constexpr size_t kHugePage = 2 << 20;
  const size_t bytes = count * sizeof(T) + 1;
  const bool is_large = bytes >= 2 * kHugePage;
  void* pointer = nullptr;
  if (posix_memalign(&pointer, is_large ? kHugePage : 64, bytes)) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (is_large) madvise(pointer, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<T>(static_cast<T*>(pointer));
}

}  // namespace concord
