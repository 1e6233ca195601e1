"""What a log shows of each class of call, and of which teams serve it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lpbandit.planning.fitting import estimates
from lpbandit.planning.logs.calls import Calls
from lpbandit.results.result import with_ends
from lpbandit.support.arrays import Floats

# A team has a skill if it took this many calls, and this share of its own or of the class's.
_CALLS_OF_A_SKILL, _SHARE_OF_A_SKILL = 10, 0.02
_CALLS_OF_AN_OWN_MEAN, _ABANDONMENTS_OF_AN_OWN_MEAN = 30, 10
_ROUNDS_OF_FITTING = 200
# A novice may be half as slow again as an expert. Beyond that, it is more likely other work.
# Beyond the second ratio, a team's time says nothing of how fast it would take the others' calls.
_RATIO_OF_UNLIKE_WORK, RATIO_OF_SPECIALISTS, _CALLS_TO_COMPARE = 1.5, 3, 20


def class_rates(calls: Calls, edges: np.ndarray, rates: Floats) -> pd.DataFrame:
    """Each period's arrival rate, shared out as its calls of a known class are."""
    assert calls.customer is not None
    names, codes = calls.customer.categories, calls.customer.codes
    cells = (calls.periods(edges) * len(names) + codes)[codes >= 0]
    counts = np.bincount(cells, calls.count[codes >= 0], len(rates) * len(names))
    counts = counts.reshape(len(rates), -1)
    counts[counts.sum(axis=1) == 0] = counts.sum(axis=0)
    shares = counts / counts.sum(axis=1, keepdims=True)
    return pd.DataFrame(shares * rates[:, None], columns=[f"{n}.arrival_rate" for n in names])


def class_table(
    calls: Calls, rates: pd.DataFrame, lengths: Floats, confidence: float
) -> pd.DataFrame:
    """What the log cannot show of a class is NaN."""
    assert calls.customer is not None
    shows_leavers = calls.has_outcomes and not calls.customer.isna().any()
    rows = []
    for code, arrivals in enumerate(lengths @ rates.to_numpy()):
        own = calls.subset(calls.customer.codes == code)
        service = estimates.service_time(own, confidence)
        patience = estimates.patience(own, confidence) if shows_leavers else None
        left = int(own.abandoned.sum()) if shows_leavers else np.nan
        means = [x for estimate in (service, patience) for x in estimate or [np.nan] * 3]
        rows.append((int(own.count.sum()), arrivals, left, *means))
    columns = ["calls", "share", "abandoned", *with_ends("mean_service_time", "mean_patience")]
    table = pd.DataFrame(rows, calls.customer.categories.rename("class"), columns)
    return table.assign(share=table["share"] / table["share"].sum())


def skill_table(calls: Calls, confidence: float) -> pd.DataFrame | None:
    """The served calls of each class at each team, and whether they show a `skill`."""
    owners = {"class": calls.customer, "station": calls.station}
    table = estimates.service_table(calls, owners, calls.count - calls.abandoned, confidence)
    if table is None:
        return None
    served = table["calls"]
    sides = [served.groupby(level=level) for level in owners]
    total, most = (np.minimum(*(side.transform(how) for side in sides)) for how in ("sum", "max"))
    # However rare a class or small a team, it keeps its main partners.
    is_main = served >= most / 2
    return table.assign(
        skill=is_main | (served >= np.maximum(_CALLS_OF_A_SKILL, _SHARE_OF_A_SKILL * total))
    )


def times_by_team(classes: pd.DataFrame, skills: pd.DataFrame) -> pd.DataFrame:
    """The mean service time of each class (a row) at each team, whether it was seen there or not.

    A pair with enough calls has its own. Any other gets the class's work times the team's slowness,
    which is measured only between teams that take the same class, and so not by its mix of calls.
    """
    means, counts = (
        skills[key].unstack().reindex(classes.index) for key in ("mean_service_time", "calls")
    )
    counts, totals = counts.where(means.notna()).fillna(0), (means * counts).fillna(0)
    is_known = counts >= _CALLS_OF_AN_OWN_MEAN
    known, known_totals = (counts * is_known).to_numpy(), (totals * is_known).to_numpy()
    slowness = np.ones(known.shape[1])
    for _ in range(_ROUNDS_OF_FITTING):
        expected = known_totals.sum(axis=1) / np.maximum(known @ slowness, 1e-9) @ known
        np.divide(known_totals.sum(axis=0), expected, out=slowness, where=expected > 0)
    work = (totals.sum(axis=1) / (counts @ slowness)).fillna(classes["mean_service_time"])
    return means.where(is_known, np.outer(work, slowness))


def patience_by_class(classes: pd.DataFrame, overall: float) -> pd.Series:
    """Each class's own, unless few of it abandoned and they do not rule out that of all calls."""
    own, low, high = (classes[column] for column in with_ends("mean_patience"))
    is_vague = (classes["abandoned"] < _ABANDONMENTS_OF_AN_OWN_MEAN) & (low <= overall)
    return own.mask(is_vague & (overall <= high)).fillna(overall)


def unlike_teams(
    stations: pd.DataFrame | None, ratio: float = _RATIO_OF_UNLIKE_WORK
) -> tuple[str, str] | None:
    """The quickest team and the slowest, if their times are too far apart to be for one job."""
    if stations is None or (judged := stations[stations["calls"] >= _CALLS_TO_COMPARE]).empty:
        return None
    highs, lows = judged["mean_service_time_high"], judged["mean_service_time_low"]
    are_unlike = lows.max() > ratio * highs.min()
    return (highs.idxmin(), lows.idxmax()) if are_unlike else None
