"""Positive-only lists: alternating least squares with weak zeros, tuned by how it ranks held-out entries."""
