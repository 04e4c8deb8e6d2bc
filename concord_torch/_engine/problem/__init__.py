"""The problem: its two forms, its penalty, and the scan over all pairs."""
