"""The linear programs, as open Pyomo models with `solve` and `write`."""

from lpbandit.bandits.lp.programs import arm
from lpbandit.lp.full_program import full
from lpbandit.lp.pairs.program import pairwise
from lpbandit.lp.pooled_program import pooled
from lpbandit.lp.relaxation_program import relaxation
from lpbandit.lp.station_program import station

__all__ = ["arm", "full", "pairwise", "pooled", "relaxation", "station"]
