"""Patterns that guess a column's purpose from its name or values. A match only says which data is worth checking."""

import re

from liftsift.formatting import normalize_name
from liftsift.spec.parsing.field_types import name_words

_ID = "(id|key|uuid|guid|number|no|nr|num|ref|code|hash)"
EXPERIMENT = (
    r"((ab|a b|split|feature) ?)?(experiment|exp|expt|test|flag|study)"
    r"|(.* )?(ab)?(experiment|exp|expt|test|flag|study) ?(id|key|name|slug|code|label|uuid)"
)
PERSON = rf"(.* )?(user|customer|visitor|member|player|account|device|client|person|household|anonymous) ?{_ID}?|uid"
BUCKET = r".*\b(bucket|slot|hash|shard|variant|variation)\b.*"
EVENT_ID = (
    rf"(.* )?(event|evt|order|transaction|txn|tx|purchase|payment|invoice|receipt|booking|message|insert) ?{_ID}"
    r"|(.* )?(idempotency|dedupe?|deduplication)( .*)?|uuid|guid|id|order|transaction|txn|invoice|receipt|booking"
)
# Several different events of one unit share these.
WIDER_THAN_AN_EVENT = rf".*(session|visit|cart|basket|subscription|mail|cookie|\bip\b).*|{PERSON}"
# These can differ between two copies of an event.
DELIVERY = r".*(attempt|retry|batch|load|ingest|offset|receiv|\bsent\b|\bfile|unnamed).*|index"
TIME = r"(.* )?(time|timestamp|tstamp|ts|at|date)( (ms|us|micros|utc))?"
PERIOD = r"(.* )?(dt|ds|date|day|week|month|year|hour)"
ACTION = r"(.* )?(event|action|kind|step|page)( (name|type))?|type|name"
CURRENCY = r".*(currency|\bccy\b|\bcurr?\b).*"
MONEY = (
    r".*(amount|amt|price|revenue|value|total|spend|spent|sales|gmv|cost|paid|payment|profit|refund|fee|net|gross).*"
)
UPDATE_TIME = r".*(updat|modif|(?<!ex)chang|amend|(?<!cr)edit|revis|sync|valid from).*"
# These tell apart the lines of one order.
ITEM = r".*(line|item|product|sku|article|position|categor|name|title|size|colou?r|option).*"
ROW_VERSION = (
    r"((row|record|entity|object|event|order|transaction|payment) )?(version|revision|rev)( (number|no|num|nr))?"
)
STATUS = r".*\b(status|state|cancell?ed|refunded|deleted|void(ed)?|valid|active)\b.*"
# These describe a unit, or where an event came from, and are not what a treatment changes.
ATTRIBUTE = (
    r"(\w+ )?(platform|device|os|browser|client|country|region|market|locale|language|city|site|store|channel|gender"
    r"|sex|age|cohort|segment|stratum|strata)( (type|name|code|family|group|class))?"
    r"|(is )?(mobile|desktop|new|returning)( user)?"
)
SLICE = rf"{ATTRIBUTE}|.*\b(method|provider|gateway|processor|currency|version|sdk|library|source|unit|plan|tier)\b.*"
CONVERTED = r".*(converted|normali[sz]ed|\bbase\b|reporting|\bhome\b).*"

CURRENCIES = frozenset(
    """aed ars aud bdt bgn brl cad chf clp cny cop czk dkk egp eur gbp hkd huf idr ils inr isk jpy kes krw kwd kzt lkr
    mad mxn myr ngn nok nzd pen php pkr pln qar ron rsd rub sar sek sgd thb try twd uah usd vnd zar
    $ € £ ¥ ₹ ₩""".split()  # noqa: SIM905
)
NO_VALUE = frozenset(
    (
        "na",
        "n/a",
        "#n/a",
        "<na>",
        "nan",
        "null",
        "(null)",
        "\\n",
        "none",
        "nil",
        "undefined",
        "unknown",
        "(not set)",
        "-",
    )
)
UNASSIGNED = (
    r"false|off|default|disabled|excluded|ineligible|pending|(un|not[ _-]?)(assigned|enrolled|bucketed|eligible)"
)
YES_OR_NO = frozenset(("true", "false", "t", "f", "yes", "no", "y", "n", "0", "1"))


def is_named(column: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, name_words(column)))


def means_unassigned(variant: str) -> bool:
    return normalize_name(variant) in NO_VALUE or bool(re.fullmatch(UNASSIGNED, normalize_name(variant)))
