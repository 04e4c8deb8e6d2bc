// Aligned, uninitialised memory.
#pragma once

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <cstdint>
#include <memory>
#include <new>

namespace concord {

struct Free {
  std::align_val_t alignment{};
  void operator()(void* pointer) const { ::operator delete(pointer, alignment); }
};

template <typename T>
using Buffer = std::unique_ptr<T, Free>;

// Large buffers ask for huge pages, which are much faster to touch first and to read at random.
template <typename T>
Buffer<T> allocate(int64_t count) {
  constexpr size_t kHugePage = 2 << 20;
  const size_t bytes = count * sizeof(T) + 1;
  const bool is_large = bytes >= 2 * kHugePage;
  const std::align_val_t alignment{is_large ? kHugePage : 64};
  void* pointer = ::operator new(bytes, alignment);
#ifdef MADV_HUGEPAGE
  if (is_large) madvise(pointer, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<T>(static_cast<T*>(pointer), Free{alignment});
}

}  // namespace concord
