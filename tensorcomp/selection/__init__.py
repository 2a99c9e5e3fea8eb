"""Choosing among methods on held-out entries: the race, the blend, and the calibration of the intervals."""
