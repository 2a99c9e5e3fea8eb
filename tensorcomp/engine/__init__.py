"""The one loop that drives every solver: momentum, stopping, limits, callbacks and checkpoints."""
