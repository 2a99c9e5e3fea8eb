"""What is known about a mode's slices beside their entries: features and coordinates."""
