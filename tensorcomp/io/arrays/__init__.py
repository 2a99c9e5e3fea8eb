"""The array formats of numerical libraries."""
