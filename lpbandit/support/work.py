"""What each piece of work counts for, in steps of about a nanosecond on the benchmark machine.

The loops that take the time report to `budget.spend`, so that a search can choose what to try
without a clock. Changing a figure here changes what a given effort buys, and so the answers of
`approximate` and its kin. `benchmarks/effort.py` compares each one with the time that it takes.
"""

STEPS_PER_EFFORT = 10**9

# Iteration: one call of a kernel from Python, and a pass over one state of a box along one axis.
KERNEL_CALL, BOX_PASS = 15_000, 1.4
# A sweep of one state in planes, without a pool and with one.
SWEEP, POOL_SWEEP = 2.5, 6.5
# Extrapolating one state's value, and a pass over one listed move between cells.
EXTRAPOLATION, MOVE_PASS = 6.0, 1.5
# A residual of the pooled model, for each term of one state.
POOLED_TERM = 6.0
# Laying a policy or a model out over one state, for each station or kind of station.
LAYOUT = 10.0
# A multiply-add of a banded elimination.
ELIMINATION = 0.3
# A sparse LU: the call, and each entry of its factors.
SPARSE_CALL, SPARSE_ENTRY = 1_500_000, 150.0

# The pooled bound: sorting one step at one total.
POOL_ENTRY = 40.0
# The balance bound: one step of its solver, and each choice in it, without φ and with it.
BALANCE_CALL, BALANCE_CHOICE, BALANCE_LINKED_CHOICE = 3_000_000, 350.0, 1_800.0
# An entry of that step's factor, a multiply-add there, and one term of the proof.
BALANCE_ENTRY, BALANCE_ELIMINATION, BALANCE_TERM = 7.0, 0.035, 12.0
# The bound by two totals, at one point in one step: a listed level, a knot, and a multiply-add.
TOTALS_LEVEL, TOTALS_KNOT, TOTALS_ELIMINATION = 80.0, 100.0, 0.12
# An entry of the dense block that its grids share.
TOTALS_BORDER = 5.0
# The static split: one round for one kind of station.
SPLIT_ROUND = 200_000
# The shared queue: the call, and each server.
SHARED_CALL, SHARED_SERVER = 1_600_000, 20_000

# Simulation: one event in one copy of the system, and what it adds if the policy looks at one more
# station or asks Python.
EVENT, LOOK, ASKING = 40.0, 5.0, 2_000
# Closing one stretch of a run, and each station's part in that for each copy.
STRETCH, STRETCH_STATION = 60_000, 100.0
# Laying out one head count of one station for one copy.
TABLE_ROW = 300.0
# Staffing by simulated days: one run, and drawing and playing one of its customers.
DAY_CALL, DAY_DRAW, DAY_PLAY = 2_000_000, 100.0, 170.0

# Bandits: a multiply-add of a dense product, one of moving identical arms one at a time, and
# listing one entry of a joint matrix.
DENSE_PRODUCT, ARM_MOVE, JOINT_ENTRY = 0.05, 0.5, 60.0
# Their simulator: a look at one slot or one move of a rule, and drawing where some arms go.
SLOT_LOOK, DRAW = 8.0, 40.0

# Linear programs: one call of HiGHS, and Pyomo's building and compiling of one coefficient.
HIGHS_CALL, COEFFICIENT = 1_000_000, 3_000
# Setting up a solve again from a known basis, for each coefficient.
RESTART_COEFFICIENT = 100.0
# One simplex iteration for each row, and one interior-point iteration for each coefficient.
SIMPLEX_ROW, INTERIOR_COEFFICIENT = 30.0, 500.0
