"""A CP model in which a mode's factor has a prior mean from its slices' features and coordinates."""
