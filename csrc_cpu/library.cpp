// The C interface that Python loads with ctypes. It needs neither torch nor Python to compile.
#include "data/entry_points.h"
#include "inference/entry_points.h"
#include "losses/entry_points.h"
#include "nn/entry_points.h"
#include "problem/entry_points.h"
#include "selection/entry_points.h"
#include "solvers/entry_points.h"

// setup.py derives this from the sources. A library built without it is refused as stale.
#ifndef CONCORD_ABI_NUMBER
#define CONCORD_ABI_NUMBER 0
#endif

CONCORD_EXPORT int concord_abi_version() { return CONCORD_ABI_NUMBER; }

CONCORD_EXPORT int concord_is_threaded() {
#ifdef _OPENMP
  return 1;
#else
  return 0;
#endif
}
