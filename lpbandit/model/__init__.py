"""The frozen, checked description of a system, and the one definition of each measure."""
