"""Data files as people publish them, read into times and columns of numbers."""
