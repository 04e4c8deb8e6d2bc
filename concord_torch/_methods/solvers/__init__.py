"""The solvers. Each is named in registry.py."""
