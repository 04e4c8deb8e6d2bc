"""What every layer uses: sparse matrices, stored files, warnings and torch's settings."""
