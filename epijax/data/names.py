"""What a column's name says about it, in the languages that agencies commonly publish in."""

import functools
import re
import unicodedata


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE = _vocabulary("date dates datum data fecha dato datetime timestamp meldedatum 日付 年月日 日期 дата")
DAY = _vocabulary("day days tag giorno dia jour dag 日")
WEEK = _vocabulary(
    "week weeks wk woche kw kalenderwoche meldewoche settimana semana semaine 週 "
    "epiweek isoweek mmwrweek yearweek weeknumber yrwk"
)
MONTH = _vocabulary("month monat mese mes mois maand 月")
YEAR = _vocabulary("year yr jahr meldejahr anno ano annee jaar epiyear isoyear mmwryear 年")
TIME = DATE | DAY | WEEK | MONTH | YEAR | _vocabulary("time times t zeit period step")
MMWR = _vocabulary("mmwr mmwrweek mmwryear epiweek epiyear epi cdc epidemiological epidemiologica")
ISO = _vocabulary("iso isoweek isoyear kw kalenderwoche meldewoche woche settimana semaine")
START = _vocabulary("start starting begin beginning commencing from wochenbeginn")
END = _vocabulary("end ending ended to until wochenende")
VINTAGE = _vocabulary("asof issue issued vintage version updated update datenstand")
COUNT = _vocabulary(
    "case cases count counts n value incidence confirmed positive positives death deaths admissions "
    "infections reports falle faelle anzahl casi positivi casos cas 感染者数 陽性者数"
)
RATE = _vocabulary("rate rates ratio percent pct percentage proportion share per avg average mean inzidenz")
IDENTIFIER = _vocabulary("id uid caseid patient person")
PERSONAL = _vocabulary("age sex gender alter geschlecht edad sexo outcome")
PLACE = _vocabulary("location region state county district country province")
MEASURE = _vocabulary("lat latitude long lon lng longitude population pop")
LABEL = IDENTIFIER | PERSONAL | _vocabulary("code codice fips zip ags index unnamed row weekday dow") | MEASURE | PLACE
REPORTING = _vocabulary("reporting reported isreported")
TOTAL = re.compile(
    r"\W*((grand |sub-?)?total[es]?|sum|summe|gesamt\w*|insgesamt|totaal|somme|合計|総計|計)(?![^\W\d_])", re.IGNORECASE
)


@functools.lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """The words of a name such as `weekEnding` or `Año_2020`, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", spaced))
    return frozenset(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", plain)))


def squashed(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def says(name: str, vocabulary: frozenset[str]) -> bool:
    return bool(words(name) & vocabulary) or squashed(name) in vocabulary


def says_time(name: str, vocabulary: frozenset[str] = TIME) -> bool:
    """Whether the name is that of a time, unlike "cases per day" or "7 day average"."""
    measured = says(name, COUNT | RATE | {"new", "total"}) or any(word.isdigit() for word in words(name))
    return says(name, vocabulary) and not measured
