"""The look and the words that all pictures share."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from lpbandit.errors import ModelError, TooLargeError
from lpbandit.model.customers import MONEY_KEYS
from lpbandit.model.system import System, as_system
from lpbandit.results.wording import Units
from lpbandit.support.dispatch import from_bandits, is_bandit

SIZE = (7.5, 4.4)
# Okabe and Ito's colours stay distinct under every common colour blindness. Their yellow is too
# faint for a line, so an olive stands in for it. In grey, markers and dashes tell lines apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999933", "#000000")
MARKERS = "os^Dv<>P"
DASHES = ("-", "--", ":", "-.")
GREY, FAINT, PALE = "#595959", "#BBBBBB", "#E4E4E4"
SMALL = 8.5
# A panel is this share of a picture's height. More than a few go in two columns.
_PANEL_HEIGHT, _MOST_STACKED, _MOST_PANELS = 0.72, 3, 12

# In characters: what fits beside a legend in a picture of the usual size.
_LONGEST_NAME, _TITLE_WIDTH, _NOTE_WIDTH, _LEGEND_WIDTH, _AXIS_WIDTH = 24, 58, 84, 28, 44
# What each measure that is a share is the share of.
SHARES = {
    "abandon_fraction": "arrivals who abandon",
    "discard_fraction": "arrivals turned away",
    "lost_fraction": "arrivals lost",
    "service_level": "arrivals served in time",
    "share": "share of arrivals",
    "utilisation": "servers busy",
}


def new_axes(size: tuple[float, float] = SIZE) -> Axes:
    # Only here is pyplot needed, which picks a backend and keeps every figure.
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def panels(ax: Axes | None, count: int) -> list[Axes]:
    """So many Axes in the place of one, which becomes the first. A figure of its own grows."""
    if count > _MOST_PANELS:
        raise TooLargeError(
            f"The classes need {count} panels, which is too many to draw.",
            "Name one class with customer=.",
            key="customer",
        )
    ax = ax or new_axes()
    if count == 1:
        return [ax]
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None:
        reason = "the classes need a panel each, and ax is not a subplot that can be divided."
        raise ModelError(reason, "Name one class with customer=.", key="ax")
    columns = 1 if count <= _MOST_STACKED else 2
    rows = math.ceil(count / columns)
    if isinstance(figure, Figure) and len(figure.axes) == 1:
        figure.set_size_inches(figure.get_size_inches() * [columns, _PANEL_HEIGHT * rows])
    places = place.subgridspec(rows, columns)
    ax.set_subplotspec(places[0])
    return [ax, *(figure.add_subplot(places[number]) for number in range(1, count))]


def chosen_classes(system: System, customer: str | None) -> list[int]:
    """The rows of `system.streams` to draw: all, or that of the class named."""
    every = range(len(system.streams.rates))
    return list(every) if customer is None else [system.class_row(customer)]


def axes(ax: Axes | None, title: str, x: str, y: str, note: str = "") -> Axes:
    """The user's Axes or new ones, labelled. The `note` goes under the title, in small print."""
    ax, note = ax or new_axes(), text(note, _NOTE_WIDTH)
    lines = len(note.splitlines())
    ax.set_title(text(title, _TITLE_WIDTH), loc="left", pad=7 + 1.3 * SMALL * lines)
    if note:
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(note, (0, 1), (0, 4), va="bottom", color=GREY, size=SMALL, **place)
    ax.set(xlabel=text(x), ylabel=text(y, _AXIS_WIDTH))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object, width: int | None = None) -> str:
    """In lines of at most `width`. Dollar signs in a name are not the start of a formula."""
    plain = str(label) if width is None else textwrap.fill(str(label), width)
    return plain.replace("$", r"\$")


def name(given: object) -> str:
    """A user's name on one line. A long one keeps both ends, since like names differ at either."""
    line, half = " ".join(str(given).split()), _LONGEST_NAME // 2
    return line if len(line) <= _LONGEST_NAME else f"{line[:half]}…{line[1 - half :]}"


def words(key: str) -> str:
    """A key such as `fast.service_rate`, as "fast: service rate"."""
    owner, dot, field = str(key).rpartition(".")
    if _is_at_station(key):
        return f"{words(owner)} at {name(field)}"
    return f"{name(owner)}{': ' if dot else ''}{field.replace('_', ' ')}"


def _is_at_station(key: str) -> bool:
    """Whether it is a class's amount at one station, such as `gold.reward.fast`."""
    parts = str(key).split(".")
    return len(parts) > 2 and parts[-2] in MONEY_KEYS


def units_of(system: System | None) -> Units:
    return Units() if system is None else as_system(system).units


def refuse_bandit(picture: str, subject: object) -> None:
    """For a picture of routing alone: a bandit, or a policy or a result of one."""
    if any(map(is_bandit, (subject, *(getattr(subject, x, None) for x in ("bandit", "_bandit"))))):
        raise ModelError(
            f"plot.{picture} is for routing systems, and cannot draw a bandit.",
            "Use plot.ladder, plot.indices or plot.sweep.",
        )


def in_value(label: str, bandit: Any) -> str:
    """Such as "value (euros in 10 steps)"."""
    amounts = from_bandits("results", "Amounts").of(bandit)
    return f"{label} ({name(amounts.money_unit or '')} {amounts.basis})".replace("( ", "(")


def in_money(label: str, units: Units) -> str:
    return f"{label} ({name(units.money_unit)})" if units.money_unit else label


def in_money_rate(label: str, units: Units) -> str:
    """Such as "reward rate (euros per second)"."""
    if not (units.money_unit or units.time_unit):
        return label
    return f"{label} ({name(units.money_unit or '')} {units.per_time})".replace("( ", "(")


def quantity(key: str, units: Units) -> str:
    """An axis label for a measure or a model's key, with its unit if the model names one."""
    field = str(key).split(".")[-2 if _is_at_station(key) else -1]
    if field in ("reward_rate", "optimum", "index", "relaxation", "pooled", "bound", "upper"):
        return in_money_rate(words(key), units)
    if field.endswith(("reward", "_penalty")):
        return in_money(words(key), units)
    if units.time_name and field.endswith("_rate"):
        return f"{words(key)} ({units.per_time})"
    if units.time_name and field.endswith(("_wait", "_time", "_patience")):
        return f"{words(key)} ({units.times})"
    return words(key)


def series(number: int) -> dict[str, Any]:
    """A line's colour and marker. Past the palette, the dashes change."""
    cycle, place = divmod(number, len(COLOURS))
    dashes = DASHES[cycle % len(DASHES)]
    return {"color": COLOURS[place], "marker": MARKERS[place], "linestyle": dashes, "markersize": 4}


def legend(ax: Axes, entries: Iterable[tuple[str, Any]], title: str = "") -> None:
    """Labels and what they name, beside the picture. A label that names `None` is a heading."""
    labels, handles = zip(*entries, strict=True)
    made = ax.legend(
        [Patch(visible=False) if handle is None else handle for handle in handles],
        [text(label, _LEGEND_WIDTH) for label in labels],
        title=text(title, _LEGEND_WIDTH),
        loc="upper left",
        bbox_to_anchor=(1.01, 1.0),
        borderaxespad=0.2,
        frameon=False,
        alignment="left",
        fontsize=9,
        title_fontsize=9,
    )
    for handle, label in zip(handles, made.get_texts(), strict=True):
        if handle is None:
            label.set_fontweight("bold")


def bars(ax: Axes, labels: Sequence[str], values: Sequence[float], words: Iterable[str]) -> None:
    """A bar for each label, from the top down, with its `words` at its end."""
    drawn = ax.barh(range(len(labels)), values, 0.65, color=COLOURS[0])
    ax.bar_label(drawn, list(map(text, words)), padding=4)
    ax.set_yticks(range(len(labels)), map(text, labels))
    ax.invert_yaxis()
    ax.margins(x=0.18)


def label_some(ax: Axes, places: Any, labels: Sequence[str], most: int, **look: Any) -> None:
    """Write at most `most` of the labels along the x axis, evenly spaced."""
    step = math.ceil(len(labels) / most)
    shown = [text(name(label)) for label in labels[::step]]
    ax.set_xticks(places[: len(labels) : step], shown, **look)


def count_ticks(*axis: Any) -> None:
    for one in axis:
        one.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def percent_ticks(axis: Any) -> None:
    axis.set_major_formatter(lambda fraction, _: f"{round(100 * fraction, 10) + 0.0:g}%")
