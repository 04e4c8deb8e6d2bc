"""Solves one problem: its objective, losses, penalties, solvers and the loop around them."""
