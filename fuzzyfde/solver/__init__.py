"""The one solver, and beside it the reference schemes."""
