"""The open Pyomo programs of a bandit."""
