"""Tests of which partial correlations differ between two tables."""
