"""What is settled before any database is reached."""

import sys

import pytest
import sqlglot
from sqlglot import exp

import liftsift
from liftsift import InputError
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.tasks.ingest.connectors.databases.address import Url
from liftsift.tasks.ingest.connectors.databases.table_or_query import relation_of
from support import table_spec

DIALECTS = ("postgres", "redshift", "mysql", "clickhouse", "snowflake", "bigquery")


def relation(dialect, **source):
    return relation_of(Source(database="${DB}", **source), dialect)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t",
        "SELECT 1; DROP TABLE t",
        "SELECT 1) AS a; COMMIT; SELECT * FROM (SELECT 1",
        "SELECT 1) AS a, (SELECT 2",
        "WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone",
        "SELECT * INTO copied FROM t",
        "CALL wipe()",
        "SELECT 1 /* open",
        "-- nothing",
    ],
)
def test_a_query_is_one_select(dialect, query):
    with pytest.raises(InputError, match="`query`"):
        relation(dialect, query=query)


def test_mysqls_comments_that_run_are_refused():
    with pytest.raises(InputError, match="one SELECT"):
        relation("mysql", query="SELECT 1 /*! ) AS a INTO OUTFILE 'x' */")


@pytest.mark.parametrize(
    "query", ["SELECT ';)' AS a", "TABLE t", "(SELECT 1) UNION (SELECT 2)", "SELECT a <<<=> b FROM t"]
)
def test_a_select_is_sent_as_written_even_if_sqlglot_cannot_parse_it(query):
    assert relation("postgres", query=f"{query}; -- done") == f"({query}\n) AS source"


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_tables_name_stays_one_name(dialect):
    name = """t" AS a; DROP TABLE 'u' --"""
    (statement,) = sqlglot.parse(f"SELECT * FROM {relation(dialect, table=name)}", dialect)
    assert statement.find(exp.Table).name == name


def test_snowflakes_plain_names_are_in_capitals():
    assert relation("snowflake", table='shop."orders"') == '"SHOP"."orders" AS source'


@pytest.mark.parametrize(
    ("scheme", "module", "package"),
    [
        ("postgresql", "adbc_driver_postgresql", "adbc-driver-postgresql"),
        ("redshift", "psycopg", "psycopg"),
        ("mysql+pymysql", "pymysql", "pymysql"),
        ("clickhouse", "clickhouse_connect", "clickhouse-connect"),
        ("snowflake", "snowflake", "snowflake-connector-python"),
        ("bigquery", "google.cloud", "google-cloud-bigquery"),
    ],
)
def test_a_missing_driver_gives_its_install_command(scheme, module, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install '?{package}.*extra"):
        liftsift.analyze(table_spec(units={"database": f"{scheme}://127.0.0.1/shop", "table": "t"}))


def test_an_unknown_database_scheme_lists_the_supported_ones():
    with pytest.raises(InputError, match=r"must start with postgresql://.*redshift://"):
        liftsift.analyze(table_spec(units={"database": "oracle://127.0.0.1/shop", "table": "t"}))


def test_a_password_need_not_be_escaped_and_no_piece_of_it_is_shown(monkeypatch):
    monkeypatch.setenv("PASSWORD", "tiger@lily/pond#seven")
    secrets = Secrets()
    url = Url.of(secrets.filled("mysql://me:${PASSWORD}@[::1]:3307/shop?connect_timeout=5"))
    assert (url.user, url.password, url.host, url.port) == ("me", "tiger@lily/pond#seven", "::1", 3307)
    assert url.arguments("database") == {"database": "shop", "connect_timeout": 5}
    assert secrets.redact('no host "lily" or port "pond"') == 'no host "(hidden)" or port "(hidden)"'


@pytest.mark.parametrize("login", ["", "me:p?w@"])
def test_options_keep_their_characters_and_secrets_stay_text(login):
    url = Url.of(f"snowflake://{login}acme:443/shop?role=a@b.c&token=x+y%26z=&private_key_file_pwd=1234&ssl=false")
    assert (url.host, url.port, url.password, url.path) == ("acme", 443, login[3:-1], ["shop"])
    assert url.options == {"role": "a@b.c", "token": "x+y&z=", "private_key_file_pwd": "1234", "ssl": False}
