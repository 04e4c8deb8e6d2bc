"""Runs a solver on checked input and turns its result into graphs."""
