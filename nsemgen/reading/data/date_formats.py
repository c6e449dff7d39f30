"""The moments that one text may stand for, by the order of its day, month and year."""

from __future__ import annotations

import contextlib
import datetime as dt
import re

DAY_FIRST, MONTH_FIRST, YEAR_FIRST, SURE = "day first", "month first", "year first", "sure"
PIVOT = 69  # a year of two digits is of this century if it is under this, as POSIX has it
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH = {name[:size]: k + 1 for k, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_WEEKDAY = {name[:size]: k for k, name in enumerate(_WEEKDAYS.split()) for size in (2, 3, 4, 5, 9)}
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<![\d:]))(?P<h>\d{1,2})(?=:\d\d|\s*[ap]\.?m\b)(?::(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<half>[ap])?(?(half)\.?m\b\.?)\s*(?P<utc>z\b|utc|gmt)?(?:(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?(?![\d/.-]))?"
)
_SPAN = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_QUARTER = re.compile(r"(?P<y>\d{4})[ :-]?q(?P<q>[1-4])|q(?P<Q>[1-4])[ /-]?(?P<Y>\d{4})")


def span_of(text: str) -> float | None:
    """The seconds in a time of day or a duration, such as 08:30:00."""
    if (match := _SPAN.fullmatch(text)) is None:
        return None
    days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups()[:4])
    hours = hours % 12 + 12 * (match[5].lower() == "p") if match[5] else hours
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def readings(text: str) -> dict[str, dt.datetime]:
    """The moment under each order that gives a valid one. A name of the weekday must agree."""
    if text[:4].isdigit() and len(text) >= 8:
        with contextlib.suppress(ValueError):
            return {SURE: dt.datetime.fromisoformat(text.removesuffix(".0") if len(text) == 10 else text)}
    text, (clock, zone) = text.lower(), (dt.timedelta(), None)
    if match := _CLOCK.search(text):
        text, (clock, zone) = f"{text[: match.start()]} {text[match.end() :]}".strip(), _clock_of(match)
    words = [
        word
        for word in re.findall(r"\d+|[^\W\d]+", text)
        if word not in ("st", "nd", "rd", "th", "of", "at", *"年月日")
    ]
    weekdays = {_WEEKDAY[word] for word in words if word in _WEEKDAY}
    found = {}
    for order, (year, month, day) in _orders([word for word in words if word not in _WEEKDAY], text).items():
        with contextlib.suppress(ValueError, OverflowError):
            date = dt.datetime(
                int(year) + (len(year) == 2) * (2000 if int(year) < PIVOT else 1900), int(month), int(day)
            )
            if len(year) in (2, 4) and weekdays <= {date.weekday()} and clock <= dt.timedelta(1):
                found[order] = date.replace(tzinfo=zone) + clock
    return found


def _clock_of(match: re.Match[str]) -> tuple[dt.timedelta, dt.timezone | None]:
    hours, minutes, seconds, ahead, more = (
        float((match[k] or "0").replace(",", ".")) for k in ("h", "m", "s", "zh", "zm")
    )
    hours = hours % 12 + 12 * (match["half"] == "p") if match["half"] else hours
    offset = dt.timedelta(hours=min(ahead, 23), minutes=min(more, 59)) * (-1 if match["sign"] == "-" else 1)
    clock = (
        dt.timedelta(hours=hours, minutes=minutes, seconds=seconds) if max(minutes, seconds) < 60 else dt.timedelta(2)
    )
    return clock, dt.timezone(offset) if match["sign"] or match["utc"] else None


def _orders(words: list[str], text: str) -> dict[str, tuple[str, str, str]]:
    """The year, the month and the day."""
    if quarter := _QUARTER.fullmatch(text):
        return {SURE: (quarter["y"] or quarter["Y"], str(3 * int(quarter["q"] or quarter["Q"]) - 2), "1")}
    words = [words[0], words[2]] if words[1:2] == ["m"] and len(words) == 3 else words  # as in 2024M01
    numbers, months = [word for word in words if word.isdecimal()], [str(_MONTH[w]) for w in words if w in _MONTH]
    if len(numbers) + len(months) != len(words) or len(months) > 1 or len(words) not in (2, 3):
        return {}
    if months and len(numbers) == 1:
        return {SURE: (numbers[0], months[0], "1")} if len(numbers[0]) == 4 or words[0] in _MONTH else {}
    if months:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return {SURE: (year, months[0], day)}
    if len(numbers) == 2:
        year, month = sorted(numbers, key=len, reverse=True)
        return {SURE: (year, month, "1")} if len(year) == 4 else {}
    a, b, c = numbers
    if len(a) == 4:
        return {SURE: (a, b, c)}
    found = {DAY_FIRST: (c, b, a)} | ({YEAR_FIRST: (a, b, c)} if len(a) == len(b) == len(c) == 2 else {})
    return found if re.search(r"\d\. ?\d+\.", text) else found | {MONTH_FIRST: (c, a, b)}  # dots put the day first
