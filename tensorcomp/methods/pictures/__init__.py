"""Methods for pictures and gridded fields: a smooth fill, and low-rank groups of similar patches."""
