"""Ratios against peers and budgets of time and memory, each measured in one run."""
