"""Changes of the entries that the model undoes: coding a table's columns, rescaling slices, and renumbering them."""
