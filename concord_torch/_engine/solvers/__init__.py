"""One solver to a file. Those that solver= can choose are named in registry.py."""
