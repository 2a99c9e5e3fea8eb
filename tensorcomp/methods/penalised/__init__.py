"""A solver as a method: the path of falling strengths, and the search along it on held-out entries."""
