"""What the time zone database says of a zone's abbreviation, and of a local time."""

import datetime
from collections.abc import Collection
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]


@cache
def _abbreviations() -> list[dict[str, float]]:
    """For each zone, the seconds by which its winter and summer times are ahead of UTC."""
    seasons, zero = [datetime.datetime(2024, month, 15) for month in (1, 7)], datetime.timedelta()
    own = [{str(x.tzname(day)): (x.utcoffset(day) or zero).total_seconds() for day in seasons} for x in _zones()]
    return [{"UTC": 0.0, "GMT": 0.0} | offsets for offsets in own]


def offsets_of(abbreviations: Collection[str]) -> dict[str, float] | None:
    """Seconds ahead of the first of them. One such as CST has several meanings, so its company must settle which."""
    names = [_GERMAN.get(name, name) for name in abbreviations]
    shared = {tuple(zone[x] - zone[names[0]] for x in names) for zone in _abbreviations() if zone.keys() >= set(names)}
    if shared:
        return dict(zip(abbreviations, shared.pop())) if len(shared) == 1 else None
    meanings = [{zone[name] for zone in _abbreviations() if name in zone} for name in names]
    if any(len(each) != 1 for each in meanings):
        return None
    return {name: min(each) - min(meanings[0]) for name, each in zip(abbreviations, meanings)}


def clocks_change(local_time: float, by: float) -> bool:
    """Whether some zone skips (`by` > 0) or repeats this time, given in seconds since 1970 on its own clocks."""
    if not 0 < local_time < 2**33:
        return False
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=local_time)
    offsets = ((zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))) for zone in _zones())
    return any((after - before).total_seconds() == by for before, after in offsets if after is not None is not before)
