"""What everything else leans on: input checks, the budget, state numbering and results."""
