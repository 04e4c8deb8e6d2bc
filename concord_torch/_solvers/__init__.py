"""The solvers. Those of one working set are run by the loop in working_set.py."""
