"""Paths over lam, and ways to choose from them."""
