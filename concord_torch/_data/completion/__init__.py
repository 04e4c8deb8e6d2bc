"""Matrix completion (Mazumder, Hastie and Tibshirani)."""
