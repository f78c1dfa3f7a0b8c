"""Equilibria, R0, stability and optimal control."""
