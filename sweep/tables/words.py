"""What the words in a table mean: clocks, units, totals, comments and missing values."""

import re
import unicodedata

from queuesweep.tables.dates import date_spelling
from queuesweep.tables.numerals import looks_numeric

# Spreadsheets write errors in capitals, in any language: #N/A, #DIV/0!, #WERT!, #¡VALOR!, ####.
_ERROR = re.compile(r"#+|#[¡¿]?[^\W\d_a-z][^a-z]{0,20}|Err:\d+")
_MISSING = re.compile(
    r"[-+]?nan|<?n[./]?[ad]\.?>?|nat|null|none|nil|\\n|missing|unknown|error|err|timeout|[-–—?.*]+",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[nuµμm]?s|(milli|micro)?sec(ond)?s?|min(ute)?s?|h|hours|[kmg]?(b|bits?|bytes?|bps)|pps|"
    r"packets|pkts|requests|customers|cells|slots|counts?|units?|utc|%|\S+/(\S*s|slot|min|h)",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_TIME = re.compile(
    r"\b(time|timestamp|datetime|date|epoch|ts|tstamp|when|zeit|zeitstempel|uhrzeit|datum|heure|"
    r"fecha|hora|elapsed|clock)\b|^t\b|^[numµ]?s$|^(milli|micro|nano)?sec(ond)?s?$|time(stamp)?$"
)
_INSTANT = re.compile(
    r"\b(start\w*|begin\w*|from|end\w*|stop|finish\w*|at|entry|exit|arriv\w*|interval)\b"
)
_DURATION = re.compile(
    r"\b(duration|dur|\w*dauer|durée|duración|length|elapsed|latency|delay|runtime|spent|talk|"
    r"wait(ing)?|hold|handl(e|ing)|service|ring|wrap|aht|asa|att|acw|avg|average|mean|total)(time)?\b"
)
_DATE = re.compile(r"\b(date|datum|fecha|day|dt|ymd|yyyymmdd)\b")
_ZONE = re.compile(r"\b(tz|time ?zone|(utc|gmt) ?offset)\b")
_PARTS_OF_DATE = {
    "year": "year|yr|jahr|année|año",
    "month": "month|monat|mois|mes",
    "day": "day|day of month|day (no|nr|number|index)|tag|jour|día",
    "hour": "hour|hr|hh|hour of (the )?day|hour (beginning|ending)|stunde|heure|hora",
    "minute": "minute|min|minuto",
    "second": "second|sec|sekunde",
}
# Without these, "Start Date", "Start Time" and "Start Time Zone" have the same name.
_NAMES_OF_PARTS = re.compile(
    r"\b(date|day|time|timestamp|of|zone|timezone|tz|utc|offset|am|pm|ampm)\b"
)
_GAP = re.compile(r"\b(gaps?|delta|dt|iat|inter ?arrival|interval)\b")
_POSITION = re.compile(
    r"|(slot|index|idx|id|row|no|nr|i|step|tick|sample|interval|period|minute|hour|day|unnamed)"
    r"( (no|nr|number|index|id|0))?"
)
_TOTAL = re.compile(
    r"((grand |sub-? ?)?totale?s?|(zwischen)?summe|gesamt(summe|ergebnis)?)\b[\s:=\d.,]*|"
    r"\(\d+ rows?\)",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"(sum|average|avg|mean|median|min(imum)?|max(imum)?|count|std\.? ?(dev)?|mittelwert):?",
    re.IGNORECASE,
)
# How the cells that those two match begin.
SUMMARY_START = r"tot|gra|sub|zwi|sum|ges|\(|ave|avg|mea|med|min|max|cou|std|mit"
COMMENT_START = r"[-#=+:`]"


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or date_spelling(cell) is not None


def is_date(cell: str) -> bool:
    """Or a time of day. A number such as 20260314 is not taken for one."""
    return not looks_numeric(cell) and date_spelling(cell) is not None


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell stands where a value should have been."""
    return not cell or bool(_MISSING.fullmatch(cell)) or is_error(cell)


def is_comment(cells: list[str], width: int) -> bool:
    """Whether a row is a remark or a rule. `#N/A` is neither, nor is a case called `#3`."""
    first, *others = cells
    if not first.startswith("#"):
        return bool(re.fullmatch(r"[-=+: ]*[-=]{3}[-=+: ]*|```\w*", first)) and not any(
            map(is_value, others)
        )
    if others:
        return bool(re.match(r"#+ ", first)) and not any(map(is_value, others))
    if not first.strip("#"):
        return width > 1 or len(first) == 1
    return not is_error(first) and (width > 1 or not looks_numeric(first[1:]))


def are_units(cells: list[str]) -> bool:
    """Whether a row, just below a header, gives the units of its columns."""
    filled = [cell for cell in cells if cell.strip("-–")]
    return (bool(filled) or len(cells) > 1) and all(
        (_BRACKETS.fullmatch(cell) and not is_value(cell.strip("()[]")))
        or (_UNIT.fullmatch(cell) and (len(cells) > 1 or len(cell) <= 3 or "/" in cell))
        for cell in filled
    )


def words_in(name: str) -> str:
    """In lower case, with one space between them."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETS.sub("", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def names_slots(name: str) -> bool:
    """Whether a name can only be that of a clock, whatever is in its column."""
    return words_in(name) in ("slot", "t", "time", "timestamp")


def names_time(name: str) -> bool:
    return bool(_TIME.search(words_in(name)))


def names_date(name: str) -> bool:
    return bool(_DATE.search(words_in(name)))


def names_day(name: str) -> bool:
    """Whether a name says that its column tells days apart, in whatever spelling."""
    return bool(re.search(r"\b(date|datum|fecha)\b|^(week ?)?day( of week)?$", words_in(name)))


def names_start_or_end(name: str) -> bool:
    """Whether a column of cells such as 09:04:12 is named for an instant, and not a length."""
    return bool(
        _INSTANT.search(words_in(name)) or re.search(r"(ed|answer)\b", words_in(name))
    ) and not names_duration(name)


def names_arrival(name: str) -> bool:
    return names_slots(name) or bool(re.search(r"\b(start|begin|arriv|submit)", words_in(name)))


def names_duration(name: str) -> bool:
    return bool(_DURATION.search(words_in(name))) and not _INSTANT.search(words_in(name))


def names_instant(name: str) -> bool:
    return (names_time(name) or bool(_INSTANT.search(words_in(name)))) and not names_duration(name)


def names_time_of_day(name: str) -> bool:
    """Whether a column of plain numbers beside a date could say when in the day a row is."""
    in_day = re.fullmatch(
        r"((start|begin) )?(time|interval|period|slot|hhmm(ss)?)( .*day)?", words_in(name)
    )
    return bool(in_day) or part_of_date(name) in ("hour", "minute")


def names_zone(name: str) -> bool:
    return bool(_ZONE.search(words_in(name)))


def may_name_zone(name: str) -> bool:
    return names_zone(name) or bool(re.search(r"\b(zone|offset)\b", words_in(name)))


def part_of_date(name: str) -> str:
    """Such as "hour", for a name in the singular; otherwise empty."""
    found = (part for part, names in _PARTS_OF_DATE.items() if re.fullmatch(names, words_in(name)))
    return next(found, "")


def subject_of(name: str) -> list[str]:
    """What a column gives the date, the time or the zone of."""
    return _NAMES_OF_PARTS.sub("", words_in(name)).split()


def names_gaps(name: str) -> bool:
    return bool(_GAP.search(words_in(name)))


def names_clock(name: str) -> bool:
    """Whether a name suits a column that says which slot a row is."""
    in_time_units = re.search(r"[(\[_ ]([numµ]?s|sec|min|h)[)\]]?$", name)
    return (
        bool(in_time_units)
        or names_time(name)
        or (bool(name) and bool(_POSITION.fullmatch(words_in(name))))
    )


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def is_statistic(cell: str) -> bool:
    return bool(_STATISTIC.fullmatch(cell))


def stands_for(cell: str, value: str | float) -> bool:
    """Whether a cell has a value that `where` asks for. 200 is 200.0, and a day its midnight."""
    if isinstance(value, str):
        return cell == value or re.sub(r" 00:00:00(\.0+)?$", "", cell) == re.sub(
            " 00:00:00$", "", value
        )
    if isinstance(value, bool):
        return cell.casefold() in (str(value).casefold(), str(int(value)))
    try:
        return (int(cell) if cell.isdecimal() else float(cell.replace(",", "."))) == value
    except ValueError:
        return False


def matching(name: str, choices: list[str]) -> str | None:
    """The choice that a header means: its equal, or the only one alike but for case and spaces."""
    if name in choices:
        return name
    bare = _bare(name)
    alike = [choice for choice in choices if _bare(choice) == bare]
    return alike[0] if len(alike) == 1 else None


def _bare(name: str) -> str:
    # numpy.savetxt and gnuplot start a header with "# ".
    return unicodedata.normalize("NFC", name.removeprefix("# ")).casefold().replace(" ", "_")
