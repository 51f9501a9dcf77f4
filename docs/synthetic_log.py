"""Writes studies/help-desk.csv: a synthetic log of calls, on five working days.

Calls peak in the morning and the afternoon, some days are busier than others, and talk times are
lognormal. No real calls were recorded.
"""

import datetime
import math
import random
import statistics
from pathlib import Path

PATH = Path(__file__).parents[1] / "studies/help-desk.csv"
_MONDAY, _OPENS, _CLOSES = datetime.datetime(2026, 3, 16), 8, 18
_DAY_FACTORS = (1.3, 1.0, 0.95, 0.9, 0.8)
_MOST_AN_HOUR, _MEDIAN_TALK_SECONDS, _SPREAD = 320, 170, 0.9


def _calls_an_hour(hour):
    return (
        40
        + 200 * math.exp(-(((hour - 10.3) / 1.2) ** 2))
        + 120 * math.exp(-(((hour - 14.5) / 1.6) ** 2))
    )


def calls():
    # Python promises the same numbers in every version for `random()` alone.
    uniform, normal = random.Random(3).random, statistics.NormalDist().inv_cdf
    for day, factor in enumerate(_DAY_FACTORS):
        hour = _OPENS
        while (hour := hour - math.log(1 - uniform()) / _MOST_AN_HOUR) < _CLOSES:
            if uniform() * _MOST_AN_HOUR < factor * _calls_an_hour(hour):
                talk = round(_MEDIAN_TALK_SECONDS * math.exp(_SPREAD * normal(uniform())))
                start = _MONDAY + datetime.timedelta(day, round(3600 * hour))
                yield start, datetime.timedelta(seconds=talk)


def text():
    return "start,talk\n" + "".join(f"{start},{talk}\n" for start, talk in calls())


if __name__ == "__main__":
    PATH.write_text(text(), encoding="utf-8", newline="\n")
