"""Choosing for the user: the plan of a fit, the folds, the race and the blend."""
