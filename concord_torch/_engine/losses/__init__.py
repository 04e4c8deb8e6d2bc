"""The losses. Each is named in registry.py."""
