"""Fitting `VariationalCP`: growing its rank, starting over, and its parts in a race."""
