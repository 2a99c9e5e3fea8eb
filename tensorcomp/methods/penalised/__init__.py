"""A solver as a method: the path of falling strengths, and the search along it on held-out entries.

The search ends when the held-out error stops falling by more than its standard error. `CoreNORT`, `GHOI` and `GCG` also
test each growth of the rank, so a convex penalty can be relaxed without letting noise in. The other solvers may gain
from a lower strength alone. So a higher rank that gains little, or that follows two stages of one rank, must beat the
same strength at the old rank. After each stage, `GHOI` and `GCG` drop a faint tail of components beyond a wide gap,
unless the held-out error then rises.
"""
