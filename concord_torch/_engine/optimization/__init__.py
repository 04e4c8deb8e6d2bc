"""The working-set loop, and the numerical routines that several solvers share."""
