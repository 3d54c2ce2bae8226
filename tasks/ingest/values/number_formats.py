"""Detects and parses how numbers are written as text: the decimal mark, thousands, and currency or percent signs."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.formatting import quote

Hint = Literal[".", ",", "doubtful", "mixed"] | None
"""The decimal mark that a source's other values suggest. It is "mixed" if its files may differ in that."""

SPACES = " \u00a0\u202f\u2009"
SYMBOL = re.compile(r"[A-Z]{0,2}[$€£¥₹₩₽₺₪]")
CODE = re.compile(r"USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|KRW|kr|zł|Kč")
# One separator before three digits could be either kind.
AMBIGUOUS = r"[1-9]\d{0,2}[.,]\d{3}"


def _unsigned_pattern(decimal: str) -> str:
    """Return a regular expression for a number with no sign, with this decimal mark and any grouping of thousands."""
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    thousands = rf"[1-9]\d{{0,2}}(({group}\d{{3}})+|([{SPACES}'’]\d{{3}})+)"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""
    return rf"((\d+|{thousands}{lakhs})({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"


@dataclass(frozen=True)
class Notation:
    """How a column writes numbers: its `decimal` mark, and any currency or percent `mark`.

    With no `decimal`, values that could be read in two ways, such as 1,200, are unreadable.
    """

    decimal: str | None
    mark: str = ""

    def read(self, text: exp.Expr) -> exp.Expr:
        """Return SQL for the number that some text stands for, or NULL if it does not fit this notation."""
        bare = sql("replace($text, '−', '-')", text=text)
        if self.mark:
            mark = f"[{SPACES}]*{re.escape(self.mark)}[{SPACES}]*"
            bare = sql("regexp_replace($bare, $mark, '')", bare=bare, mark=mark)
        decimal, number = self.decimal or ".", _unsigned_pattern(self.decimal or ".")
        value = sql(
            r"""CASE WHEN regexp_full_match($bare, $form) AND NOT regexp_full_match($bare, $unclear)
                     THEN TRY_CAST(replace(regexp_replace($bare, $noise, '', 'g'), ',', '.') AS DOUBLE)
                          * CASE WHEN regexp_matches($bare, '^[-(]|-$') THEN -1 ELSE 1 END END""",
            bare=bare,
            form=rf"[-+]?{number}|\({number}\)|{number}-",
            unclear="" if self.decimal else rf"[-+(]?{AMBIGUOUS}[-)]?",
            noise=rf"^[-+(]|[-)]$|[{SPACES}'’{',' if decimal == '.' else '.'}]",
        )
        if self.mark != "%":
            return value
        return sql("CASE WHEN contains($text, '%') THEN $x / 100 WHEN $x = 0 THEN 0 END", text=text, x=value)

    @property
    def description(self) -> str:
        signs = f", and the symbol {quote(self.mark)}," if self.mark else ""
        return f"numbers with a {'comma' if self.decimal == ',' else 'point'} as the decimal mark{signs}"


def decimal_hint(cells: Iterable[str], *, semicolons: bool) -> Hint:
    """Return the decimal mark that a file's other values suggest. Semicolons usually go with decimal commas.

    Without semicolons, a comma elsewhere may be a list such as "1,2", so it only raises a warning.
    """
    forms = {mark: re.compile(_unsigned_pattern(mark)) for mark in ".,"}
    figures = {SYMBOL.sub("", cell).strip(f"-+()%{SPACES}") for cell in cells if "." in cell or "," in cell}
    fits = (
        [mark for mark, form in forms.items() if form.fullmatch(figure)] for figure in figures if figure[-1:].isdigit()
    )
    marks = {fitting[0] for fitting in fits if len(fitting) == 1}
    if semicolons:
        return "." if marks == {"."} else "," if marks == {","} else "doubtful"
    return "." if "." in marks else "doubtful" if marks else None


def detect_notation(
    engine: Engine,
    relation: str,
    text: exp.Expr,
    unplain: exp.Expr,
    *,
    given: str | None,
    hint: Hint,
    values: str,
    is_count: bool,
) -> Notation | None:
    """Return how a column writes its numbers, or None if they are plain. `unplain` marks those a cast cannot read.

    `values` is the relation itself, or a smaller one with the same distinct values in this column.
    """

    def exists(condition: exp.Expr) -> bool:
        return bool(engine.rows(sql(f"SELECT 1 FROM {values} WHERE $condition LIMIT 1", condition=condition)))

    if not exists(sql("CASE WHEN $unplain THEN regexp_matches($text, '\\d') END", unplain=unplain, text=text)):
        pointed = sql("contains($text, '.')", text=text)
        sure = sql(
            "$pointed AND NOT regexp_full_match($text, $form)", pointed=pointed, text=text, form=f"-?{AMBIGUOUS}"
        )
        if given == "." or (given is None and hint != "mixed" and exists(sure)) or not exists(pointed):
            return None
    if not exists(sql("regexp_matches($text, $marks)", text=text, marks=f"[.,%]|{SYMBOL.pattern}|{CODE.pattern}")):
        return Notation(given or ".")
    kinds = engine.rows(
        sql(
            rf"""SELECT mark, sum(CASE WHEN regexp_matches(core, '[1-9]') THEN repeats ELSE 0 END)::BIGINT,
                        sum(CASE WHEN as_point AND NOT as_comma THEN repeats ELSE 0 END)::BIGINT,
                        sum(CASE WHEN as_comma AND NOT as_point THEN repeats ELSE 0 END)::BIGINT,
                        sum(CASE WHEN two_ways AND contains(core, '.') THEN repeats ELSE 0 END)::BIGINT,
                        sum(CASE WHEN two_ways AND contains(core, ',') THEN repeats ELSE 0 END)::BIGINT,
                        sum(CASE WHEN two_ways AND ends_with(core, '0') THEN repeats ELSE 0 END)::BIGINT,
                        sum(CASE WHEN regexp_full_match(core, '[1-9]\d?\d?') THEN repeats ELSE 0 END)::BIGINT
                 FROM (SELECT *, regexp_full_match(core, $point) AS as_point,
                              regexp_full_match(core, $comma) AS as_comma,
                              regexp_full_match(core, $two_ways) AS two_ways
                       FROM (SELECT repeats, regexp_extract(written, $core) AS core,
                                    regexp_replace(regexp_replace(written, $core, ''), $signs, '', 'g') AS mark
                             FROM (SELECT $text AS written, count(*) AS repeats FROM {relation} GROUP BY 1) AS texts))
                 WHERE as_point OR as_comma GROUP BY mark ORDER BY 2 DESC, 1 LIMIT 50""",
            text=text,
            point=_unsigned_pattern("."),
            comma=_unsigned_pattern(","),
            two_ways=AMBIGUOUS,
            core=rf"[.,]?\d([\d.,'’{SPACES}]*\d)?([eE][-+]?\d+)?",
            signs=f"[-+−(){SPACES}]",
        )
    )
    total = sum(kind[1] for kind in kinds)
    # A word beside a few numbers is a mistake. So is a percent sign, which would put them on another scale.
    marks = (m for m, n, *_ in kinds if SYMBOL.fullmatch(m) or ((m == "%" or CODE.fullmatch(m)) and 2 * n >= total))
    mark = next(marks, "")
    counts = [sum(kind[index] for kind in kinds if kind[0] in ("", mark)) for index in range(2, 8)]
    return Notation(given or _choose_decimal_mark(hint, is_count, *counts), mark)


def _choose_decimal_mark(hint: Hint, is_count: bool, *counts: int) -> str | None:
    """Choose the decimal mark from the counts of values of each form, or return None if it stays unclear."""
    points, commas, unclear_points, unclear_commas, round_ones, small = counts
    if hint == "mixed" and (unclear_points or unclear_commas):
        return None
    if points or commas:
        # A stray "1,5" among values such as 1.234 must not turn them all into thousands.
        outnumbered = unclear_commas > 20 * points if points >= commas else unclear_points > 20 * commas
        # Nor must it make decimals of a column with both 12 and 1,230, which only thousands explain.
        contradicts = unclear_points > 20 * points if points >= commas else unclear_commas > 20 * commas
        is_unclear = (contradicts and round_ones) if small else outnumbered
        return None if is_unclear else "." if points >= commas else ","
    if not (unclear_points or unclear_commas):
        return "."
    if unclear_points and unclear_commas:
        return None
    if is_count and round_ones < unclear_points + unclear_commas:
        return "." if unclear_commas else ","
    # A column with both 12 and 1,230 has thousands. Decimals would always be padded (12,000), or never (1,23).
    if small and round_ones:
        return "." if unclear_commas else "," if hint in (",", "doubtful") else None
    if hint in (".", ","):
        return hint
    return "." if unclear_points and hint is None else None
