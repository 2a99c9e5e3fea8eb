"""A Gaussian process for the local detail that a low-rank trend leaves."""
