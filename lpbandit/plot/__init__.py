"""Pictures. Each function takes `ax=` and returns the matplotlib Axes it drew on."""

from lpbandit.plot.bounds import ladder, relaxation, terms
from lpbandit.plot.curves import parametric
from lpbandit.plot.days import day
from lpbandit.plot.fitting import fit
from lpbandit.plot.index_curves import indices
from lpbandit.plot.long_run import distribution
from lpbandit.plot.routing import policy
from lpbandit.plot.studies import sensitivity, trade_off
from lpbandit.plot.sweeps import sweep

__all__ = [
    "day",
    "distribution",
    "fit",
    "indices",
    "ladder",
    "parametric",
    "policy",
    "relaxation",
    "sensitivity",
    "sweep",
    "terms",
    "trade_off",
]
