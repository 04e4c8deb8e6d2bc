"""From checked, transformed rows to the form of S that is fastest for them."""
