"""Methods for tables of records: one Gaussian, a mixture of them, and copies from near twins."""
