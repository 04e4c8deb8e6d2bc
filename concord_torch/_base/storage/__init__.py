"""How things are written, so that they can be read again."""
