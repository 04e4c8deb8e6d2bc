"""Tests of which dependences are real. docs/inference.md gives the method."""
