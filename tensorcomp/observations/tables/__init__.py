"""The one inference of a table's keys and values, for files and for frames, and the reading of long frames."""
