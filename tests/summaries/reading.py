"""Read a printout back: its sentences by their templates, and its numbers with their rounding."""

import math
import re
from html.parser import HTMLParser

NEAREST, UP, DOWN = 0, 1, -1
NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
_MONEY = rf"-?\$?{NUMBER}(?: euros)?"
_PER = r"per (?:unit of time|second|minute|hour)"
_SLOTS = {
    "number": NUMBER,
    "count": r"\d[\d,]*",
    "s": "s?",
    "money": _MONEY,
    "rate": rf"{_MONEY} {_PER}(?: \({NUMBER} per hour\))?",
    "percent": rf"(?:[Uu]nder |[Oo]ver )?{NUMBER}%",
    "duration": rf"{NUMBER} (?:units? of time|seconds?|minutes?|hours?)",
    "rivals": r"policy(?: that meets the targets)?",
    "name": r"[\w.:]+",
    "phrase": r"(?:(?!\. ).)+?",
    "sentences": r".+",
}
_IN_AN_HOUR = {"second": 3600, "minute": 60}


class Templates:
    """Each way to say something, with the check of what it says. A `{slot}` is an argument."""

    def __init__(self, ending="$"):
        self._ending, self._known, self.unseen = ending, [], set()

    def __call__(self, *templates):
        def register(check):
            for template in templates:
                pieces = re.split(r"\{(\w+)\}", template)
                pieces[::2] = map(re.escape, pieces[::2])
                pieces[1::2] = (f"({_SLOTS[slot]})" for slot in pieces[1::2])
                self._known.append((template, re.compile("".join(pieces) + self._ending), check))
                self.unseen.add(template)
            # The most specific template gets the first try.
            self._known.sort(key=lambda known: -len(re.sub(r"\{\w+\}", "", known[0])))
            return check

        return register

    def read(self, text, *context):
        """Check all of `text`, which must be made of known templates."""
        while text:
            matches = ((t, pattern.match(text), check) for t, pattern, check in self._known)
            template, match, check = next((m for m in matches if m[1]), (None, None, None))
            assert match, f"No template fits {text!r}"
            try:
                check(*context, *match.groups())
            except AssertionError as error:
                error.add_note(f"In: {match[0]}")
                raise
            self.unseen.discard(template)
            text = text[match.end() :]


def number(text):
    return float(re.search(NUMBER, text.replace("$", ""))[0].replace(",", ""))


def check_number(text, truth, digits, side=NEAREST):
    """`text` is `truth` to so many significant digits, rounded towards `side`."""
    last_digit = 10.0 ** min(math.floor(math.log10(abs(truth))) - digits + 1, 0) if truth else 0.0
    # Beyond 1e15 a number has an exponent, and so no more digits than were asked for.
    assert abs(truth) < 1e15
    error, noise = number(text) - truth, 1e-12 * abs(truth) + 1e-300
    if side == NEAREST:
        assert abs(error) <= last_digit / 2 + noise, (text, truth)
    else:
        assert -noise <= side * error <= last_digit + noise, (text, truth)


def check_money(text, system, truth, digits=4, side=NEAREST):
    """An amount or a rate of money, in the system's units."""
    assert ("$" in text, "euros" in text) == (
        system.money_unit == "$",
        system.money_unit == "euros",
    )
    check_number(text, truth, digits, side)
    if per := re.search(_PER, text):
        assert per[0] == f"per {system.time_unit or 'unit of time'}"
    if hourly := re.search(rf"\(({NUMBER}) per hour", text):
        check_number(hourly[1], truth * _IN_AN_HOUR[system.time_unit], digits, side)


def check_percent(text, fraction, side=NEAREST):
    if text.lower() == "under 0.001%":
        assert 0 < fraction < 1e-5
    elif text.lower() == "over 99.9%":
        assert 0.999 < fraction < 1
    else:
        check_number(text, 100 * fraction, 2 if fraction < 0.01 else 3, side)


def check_duration(text, system, truth, digits=3):
    assert (system.time_unit or "unit") in text
    check_number(text, truth, digits)


def check_count(text, plural, truth):
    assert (number(text), plural) == (truth, "" if truth == 1 else "s")


def items(listing):
    """Of "a, b and c"."""
    return re.split(", | and ", listing)


class Paragraphs(HTMLParser):
    """The running text of a result or a page, as pairs of a label and sentences."""

    def __init__(self, markup):
        super().__init__()
        self.found, self.steps, self._inside = [], [], []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self._inside.append(tag)
        if tag == "p":
            self.found.append(["", ""])

    def handle_endtag(self, tag):
        self._inside.pop()

    def handle_data(self, data):
        if self._inside[-2:] == ["p", "b"]:
            self.found[-1][0] = data.removesuffix(".")
        elif self._inside[-1:] == ["p"]:
            self.found[-1][1] = data.strip()
        elif self._inside[-1:] == ["li"]:
            self.steps.append(data)


def labelled_lines(output):
    """The labels and sentences under the title that a command prints."""
    lead = output.partition("\n\n")[0].partition("\n")[2]
    lines = re.findall(r"^  (\S.*?)  +((?:.|\n   )*)", lead, re.MULTILINE)
    return [(label, " ".join(text.split())) for label, text in lines]
