"""Optimal control by the adjoint method."""
