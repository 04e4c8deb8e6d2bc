"""Checks and converts every argument of the public functions, once."""
