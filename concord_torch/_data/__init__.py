"""From users' files and arrays to checked, transformed rows."""
