"""The public functions that fit."""
