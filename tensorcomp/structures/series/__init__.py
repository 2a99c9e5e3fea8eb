"""Series: modes of time, with their grid, their gaps, their methods and their process."""
