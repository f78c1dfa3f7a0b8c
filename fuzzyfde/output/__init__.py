"""Plots and tables from plain data frames."""
