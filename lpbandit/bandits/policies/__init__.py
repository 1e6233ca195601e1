"""Policies of a bandit. Every one keeps within the budgets, or raises."""
