"""Reads data files into tables."""
