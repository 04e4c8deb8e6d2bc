"""The operations of the solvers, in compiled CPU code, CUDA and plain torch."""
