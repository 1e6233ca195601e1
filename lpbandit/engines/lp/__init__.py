"""The linear-programming engine: Pyomo builds a box's program, and HiGHS solves it."""
