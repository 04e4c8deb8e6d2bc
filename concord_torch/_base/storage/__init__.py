"""File formats, atomic writes and pickling."""
