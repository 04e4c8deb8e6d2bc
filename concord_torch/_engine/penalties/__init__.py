"""The penalties. Each is named in registry.py."""
