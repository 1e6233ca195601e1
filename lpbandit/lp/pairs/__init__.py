"""The pairwise relaxation. docs/pairwise.md says why it is a bound.

`windows` picks the head counts to tell apart, and `layout` the joint measures to afford. `program`
writes their rows, through `measures` and `total`. `solving` runs it and `bound` proves the result.
`relaxation` repeats that with wider windows, and `greedy` turns the duals into a policy.
"""
