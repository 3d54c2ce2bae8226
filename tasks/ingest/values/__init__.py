"""Builds the SQL that reads a column's values as text, as ids or as numbers."""

from dataclasses import dataclass, replace

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.tasks.ingest.values.source_column import Column

NOT_A_NUMBER = "('', 'na', 'n/a', '#n/a', 'nan', 'nat', 'null', 'none', '<na>', '.', '\\n')"
# "NA" is missing here on purpose: it is Namibia.
NOT_TEXT = "('NULL', 'null', 'NaN', 'nan', '\\N')"
NOT_AN_ID = """('null', '(null)', '\\n', 'nan', '<na>', 'n/a', 'none', 'nil', 'undefined', 'unknown', '(not set)',
                'anonymous', '[object object]')"""
LONGEST_NON_ID, ZERO_UUID = 15, "0{8}-?(0{4}-?){3}0{12}"
TRUE, FALSE = "('true', 't', 'yes', 'y')", "('false', 'f', 'no', 'n')"
FEW_LEVELS = 10


@dataclass(frozen=True)
class ParsedColumn:
    """A column read as some type, as SQL. `unreadable` marks the rows whose value is not of that type.

    `expected` names the type in an error message, and `fix` says what to do about unreadable values.
    """

    column: str
    value: exp.Expr
    unreadable: exp.Expr
    expected: str
    fix: str = "Correct them"


def text(column: Column) -> exp.Expr:
    """Return SQL for a value as trimmed text, or NULL if it is empty.

    A whole float has no ".0", since pandas makes floats of integers with missing values. Accents are composed, since
    macOS stores them apart from their letters.
    """
    name = column.sql
    if column.kind == "float" and column.is_decimal:
        return sql(f"CASE WHEN {name} = floor({name}) THEN {name}::HUGEINT::VARCHAR ELSE {name}::VARCHAR END")
    if column.kind == "float":
        return sql(f"""CASE WHEN isnan({name}) THEN NULL
                            WHEN {name} = floor({name}) AND abs({name}) < 1e18 THEN {name}::BIGINT::VARCHAR
                            ELSE {name}::VARCHAR END""")
    return sql(f"nullif(nfc_normalize(trim({name}::VARCHAR)), '')" if column.kind == "text" else f"{name}::VARCHAR")


def identifier(column: Column) -> exp.Expr:
    """Return SQL for an id as text, or NULL for a placeholder such as "undefined"."""
    if column.kind != "text":
        return text(column)
    # A database writes a whole number with as many zeros as its type has decimals.
    fraction, whole = ("contains({}, '.0')", r"0+") if column.is_numeral else ("ends_with({}, '.0')", "0")
    # Most ids are clean, and testing for that is several times as fast as cleaning them.
    plain = f"""$x > '!' AND strlen($x) = length($x) AND NOT ends_with($x, ' ') AND NOT {fraction.format("$x")}
                AND CASE WHEN strlen($x) > {LONGEST_NON_ID} THEN NOT starts_with($x, '00000000')
                         ELSE $x < ':' AND $x >= '0' OR lower($x) NOT IN {NOT_AN_ID} END"""
    return sql(
        rf"""CASE WHEN {plain} THEN $x
                  WHEN lower($id) IN {NOT_AN_ID} OR regexp_full_match($id, $zeros) THEN NULL
                  WHEN {fraction.format("$id")} THEN regexp_replace($id, $whole, '\1')
                  ELSE $id END""",
        id=text(column),
        zeros=ZERO_UUID,
        whole=rf"^(-?\d+)\.{whole}$",
        x=sql(f"{column.sql}::VARCHAR"),
    )


def exact_identifier(name: str, column: Column) -> ParsedColumn | None:
    """Read ids, marking as unreadable those that a float or a spreadsheet may have rounded.

    A rounded id may stand for many units. Return None if the column's type cannot have rounded any.
    """
    if column.exact_below:
        number = f"TRY_CAST({column.sql} AS DOUBLE)"
        rounded = sql(f"coalesce(abs({number}) >= {column.exact_below} AND NOT isnan({number}), FALSE)")
    elif column.kind == "text":
        rounded = sql(
            "CASE WHEN contains($cell, '+') THEN regexp_full_match(trim($cell), $form) ELSE FALSE END",
            cell=sql(f"{column.sql}::VARCHAR"),
            form=r"\d([.,]\d+)?[eE]\+\d+",
        )
    else:
        return None
    return ParsedColumn(
        name,
        identifier(column),
        rounded,
        "exact ids",
        "Storing ids as floating-point numbers may have rounded them. Export the ids again, as text",
    )


def has_value(column: Column) -> exp.Expr:
    """Return a condition for whether a cell that should hold a number or a time holds anything."""
    if column.kind == "text":
        return sql(f"coalesce(lower(trim({column.sql}::VARCHAR)) NOT IN {NOT_A_NUMBER}, FALSE)")
    return sql(f"coalesce(NOT isnan({column.sql}), FALSE)" if column.kind == "float" else f"{column.sql} IS NOT NULL")


def number(name: str, column: Column) -> ParsedColumn:
    """Read a column as numbers. True and false count as 1 and 0, NaN is missing, and infinity is unreadable."""
    if column.kind in ("integer", "boolean"):
        return ParsedColumn(name, sql(f"{column.sql}::DOUBLE"), exp.false(), "numbers")
    if column.codes:
        return number(name, Column(column.codes, "float"))
    if column.kind == "float":
        return ParsedColumn(
            name,
            parse_digits(column),
            sql(f"coalesce(abs({column.sql}::DOUBLE) BETWEEN 1e100 AND 'inf'::DOUBLE, FALSE)"),
            "numbers",
        )
    word = f"lower(trim({column.sql}::VARCHAR))"
    yes_or_no = f"CASE WHEN {word} IN {TRUE} THEN 1 WHEN {word} IN {FALSE} THEN 0 END"
    value = sql(f"coalesce($digits, {yes_or_no})", digits=parse_digits(column))
    unreadable = sql("CASE WHEN $value IS NULL THEN $filled ELSE FALSE END", value=value, filled=has_value(column))
    if column.notation and column.notation.decimal is None:
        fix = 'If "1,200" means 1200, give the source `decimal: "."`. If it means 1.2, give it `decimal: ","`'
        return ParsedColumn(name, value, unreadable, "numbers with a clear decimal mark", fix)
    has_comma = column.notation and column.notation.decimal == ","
    return ParsedColumn(name, value, unreadable, "numbers with a comma as the decimal mark" if has_comma else "numbers")


def parse_digits(column: Column) -> exp.Expr:
    """Return SQL for the number in a value that is written in digits, and NULL for any other value."""
    if column.notation:
        return finite(column.notation.read(text(column)))
    return finite(sql(f"TRY_CAST({column.sql}{'' if column.kind == 'float' else '::VARCHAR'} AS DOUBLE)"))


def has_digits(column: Column) -> exp.Expr:
    """Return a condition for whether a value is written in digits, even if it could be read in two ways."""
    notation = column.notation and replace(column.notation, decimal=column.notation.decimal or ".")
    return sql("$x IS NOT NULL", x=parse_digits(replace(column, notation=notation)))


def finite(value: exp.Expr) -> exp.Expr:
    return sql("CASE WHEN abs($x) < 1e100 THEN $x END", x=value)


def is_numeric(engine: Engine, relation: str, column: Column) -> bool:
    """Return whether every value in a column is a number or a mark for a missing one."""
    return not engine.rows(sql(f"SELECT 1 FROM {relation} WHERE $bad LIMIT 1", bad=number("", column).unreadable))


def label(engine: Engine, relation: str, column: Column, *, null_words_are_missing: bool = False) -> exp.Expr:
    """Return SQL for a value as the label of a category.

    "NA" is a missing value only among numbers. With `null_words_are_missing`, text such as "NULL" is missing too.
    """
    if column.kind == "text" and not column.codes and is_numeric(engine, relation, column):
        # Many different values will be binned, for which they must be plain.
        if column.notation and engine.value(f"SELECT count(DISTINCT {column.sql}) FROM {relation}") > FEW_LEVELS:
            return sql("$x::VARCHAR", x=number("", column).value)
        return sql("CASE WHEN $filled THEN $text END", filled=has_value(column), text=text(column))
    is_text = null_words_are_missing and column.kind == "text"
    return sql(f"CASE WHEN $x NOT IN {NOT_TEXT} THEN $x END", x=text(column)) if is_text else text(column)
