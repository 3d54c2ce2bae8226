"""Turns a source's `table` or `query` into SQL to select from, and rejects anything but a single SELECT."""

import re
from itertools import accumulate, pairwise

import sqlglot
from sqlglot import TokenType, exp
from sqlglot.errors import SqlglotError

from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Source

STARTS = (TokenType.SELECT, TokenType.WITH, TokenType.L_PAREN, TokenType.VALUES, TokenType.TABLE, TokenType.FROM)
DEPTHS = {TokenType.L_PAREN: 1, TokenType.R_PAREN: -1}
WRITES = (exp.DML, exp.DDL, exp.Into, exp.Lock)
WRITING_WORDS = (TokenType.INSERT, TokenType.UPDATE, TokenType.DELETE, TokenType.MERGE, TokenType.INTO)
# What these dialects read as an escape within a quoted name. A driver may end its statement at a NUL.
UNQUOTABLE = {"bigquery": "\\`\n\r", "clickhouse": "\\"}
ONE_SELECT = "`query` must be one SELECT statement, because liftsift treats the database as read-only."


def relation_of(source: Source, dialect: str) -> str:
    if source.query:
        return f"({_one_select(source.query, dialect)}\n) AS source"
    parts = (_as_stored(part) if dialect == "snowflake" else part for part in str(source.table).split("."))
    return f"{'.'.join(identifier(part, dialect) for part in parts)} AS source"


def identifier(name: str, dialect: str) -> str:
    if set(name) & {"\0", *UNQUOTABLE.get(dialect, "")}:
        raise InputError(f"the name {quote(name)} has a character that cannot be quoted. Rename it in a `query`.")
    return exp.to_identifier(name, quoted=True).sql(dialect)


def _as_stored(name: str) -> str:
    """Return a name as Snowflake stores it: in capitals, unless it was written in quotes."""
    if re.fullmatch(r"[A-Za-z_][A-Za-z\d_$]*", name):
        return name.upper()
    return name[1:-1] if re.fullmatch('".+"', name) else name


def _one_select(query: str, dialect: str) -> str:
    """Check that a query is one SELECT, and return it as written, since SQLGlot knows no dialect in full."""
    try:
        tokens = sqlglot.tokenize(query, dialect)
    except SqlglotError:
        raise InputError("`query` has a quote or a comment that is not closed.") from None
    while tokens and tokens[-1].token_type == TokenType.SEMICOLON:
        query = query[: tokens.pop().start]
    kinds = [token.token_type for token in tokens]
    depths = list(accumulate(DEPTHS.get(kind, 0) for kind in kinds))
    # MySQL runs what is in such a comment.
    is_hiding = dialect == "mysql" and re.search(r"/\*M?!", query)
    is_one = kinds and kinds[0] in STARTS and TokenType.SEMICOLON not in kinds
    if not is_one or is_hiding or _writes(query, kinds, dialect):
        raise InputError(ONE_SELECT)
    if min(depths) < 0 or depths[-1]:
        raise InputError(f"{ONE_SELECT} Its parentheses do not match.")
    return query


def _writes(query: str, kinds: list[TokenType], dialect: str) -> bool:
    """Return whether a query changes data.

    What SQLGlot cannot parse is judged by its keywords, other than function names.
    """
    try:
        return sqlglot.parse_one(query, dialect).find(*WRITES) is not None
    except (SqlglotError, RecursionError):
        return any(kind in WRITING_WORDS and after != TokenType.L_PAREN for kind, after in pairwise(kinds))
