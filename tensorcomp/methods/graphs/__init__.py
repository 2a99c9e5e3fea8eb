"""Side graphs in the automatic choice: a smooth prior in the race, and kriging for slices with no entry."""
