"""Operators, subspace iteration, and factorisations that do not fail."""
