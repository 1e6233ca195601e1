"""Answers made of many solves: comparisons, rankings, trade-offs and sweeps."""
