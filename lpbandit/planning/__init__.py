"""From a call log to a staffing plan: fit a day, staff its periods, and simulate it."""
