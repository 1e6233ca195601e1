"""Numerical engines. They never import each other, so their agreement is evidence."""
