"""The pairwise relaxation's program: which pairs it holds, its solve, and its duals' policy."""
