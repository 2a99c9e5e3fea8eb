"""Tables, long and wide: from a file to cells, from cells to modes, and back."""
