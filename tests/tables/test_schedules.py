from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from mgd_spark import InputError
from mgd_spark.tables.book import Book
from mgd_spark.tables.schedule_grammar import is_readable, weekly_spans
from mgd_spark.tables.schedules import Week
from mgd_spark.tables.timestamp_parsing import HOUR, instant


def hours(days, first, last):
    return [(1440 * day + 60 * first, 1440 * day + 60 * last) for day in days]


@pytest.mark.parametrize(
    ("text", "spans"),
    [
        ("Mon-Fri 06:00-10:00; Sat 22:00-02:00", hours(range(5), 6, 10) + hours([5], 22, 26)),
        ("weekdays 6am–10am, Saturday 10 p.m. to 2 a.m.", hours(range(5), 6, 10) + hours([5], 22, 26)),
        ("MON, WED & Thurs 9-17", hours([0, 2, 3], 9, 17)),
        ("9-5pm Monday through Tuesday", hours([0, 1], 9, 17)),
        ("Tues: 1-5pm", hours([1], 13, 17)),
        ("Mo/Fr 0600-0930 and 16.00-19.00", sorted(hours([0, 4], 6, 9.5) + hours([0, 4], 16, 19))),
        ("weekends", hours([5], 0, 48)),
        ("Sat-Mon", hours([0], 0, 24) + hours([5], 0, 48)),
        ("Sun 22:00-02:00", hours([0], 0, 2) + hours([6], 22, 24)),
        ("noon-midnight", hours(range(7), 12, 24)),
        ("daily 18h-23:59", hours(range(7), 18, 24)),
        ("Mon 9am-11; Tue 10pm-2; Wed from 6-11pm", hours([0], 9, 11) + hours([1], 22, 26) + hours([2], 18, 23)),
        ("24/7", hours([0], 0, 168)),
    ],
)
def test_usual_spellings(text, spans):
    assert (is_readable(text), list(weekly_spans(text))) == (True, spans)


@pytest.mark.parametrize(
    "text", ["mornings", "Mon-Fri 9-5", "Mon 25:00-26:00", "10:00-10:00", "Mon 9", "13pm-2pm", ";"]
)
def test_the_rest_is_refused_with_examples(text):
    with pytest.raises(InputError, match=f"column schedule: not like Mon-Fri 06:00-10:00(.|\n)*{text}"):
        Book.checked(pd.DataFrame({"contract_id": ["a"], "demand": 1, "schedule": text}))


@pytest.mark.parametrize(("day", "open_hours"), [("2026-03-28", 5), ("2026-04-04", 6), ("2026-10-24", 7)])
def test_a_night_goes_by_the_wall_clock_when_that_changes(day, open_hours):
    first = instant(pd.Timestamp(day, tz="UTC"))
    week = Week(["Sat 22:00-04:00"], np.array([1])).between(first, first + 48 * HOUR, ZoneInfo("Europe/Paris"))
    assert np.diff(week.cuts) @ week.is_open[1, week.daypart] == open_hours * HOUR


@pytest.mark.parametrize(
    "text",
    [
        *("6pm-11", "Sat 1pm-5", "6pm-12", "12:30-1:30", "09:00-10pm", "8-12am", "2026-05"),
        *("Mon-Fri; 9-17", "Mon-Fri\n09:00-17:00", "9-17 Mon-Fri, 20-22", "Mon-Fri 24/7", "daily Sat", "from Friday"),
    ],
)
def test_what_has_two_meanings_is_refused_though_a_stored_plan_with_it_still_loads(text):
    with pytest.raises(InputError, match="column schedule"):
        Book.checked(pd.DataFrame({"contract_id": ["a"], "demand": 1, "schedule": text}))
    assert weekly_spans(text)
