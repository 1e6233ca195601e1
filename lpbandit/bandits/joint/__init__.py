"""All arms together: their joint states, the optimum, and the exact value of a policy."""
