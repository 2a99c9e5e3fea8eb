"""Message passing from a query's entity over a pruned frontier. See docs/methods/propagation.md."""
