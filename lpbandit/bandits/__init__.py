"""Any restless bandit: finite arms that share budgets.

The routing model is one case, with its own faster solvers. Nothing here knows of queues but
`routing.py`, so the two check each other.
"""
