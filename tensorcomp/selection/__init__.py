"""Choosing for the user: the units, the held-out entries, the solver and its strength."""
