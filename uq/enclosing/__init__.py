"""Enclosures by polynomials. Arrays have one axis for each input, and a last one for the outputs."""
