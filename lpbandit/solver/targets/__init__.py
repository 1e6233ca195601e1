"""The optimum under service targets."""
