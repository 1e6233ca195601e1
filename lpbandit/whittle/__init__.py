"""One station alone: its indices, its best response to a price, and birth–death sums."""
