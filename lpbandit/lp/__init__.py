"""The linear programs, as open Pyomo models with `solve` and `write`."""

from lpbandit.lp.full_program import full
from lpbandit.lp.pairs.program import pairwise
from lpbandit.lp.pooled_program import pooled
from lpbandit.lp.relaxation_program import relaxation
from lpbandit.lp.station_program import station
from lpbandit.support.dispatch import names_on_first_use

__all__ = ["arm", "full", "pairwise", "pooled", "relaxation", "station"]
__getattr__ = names_on_first_use(__name__, {"arm": "lp.programs"})


def __dir__() -> list[str]:
    return __all__
