"""The outer bound by a polynomial in the inputs, and a bound on its remainder. docs/bands.md has the method."""
