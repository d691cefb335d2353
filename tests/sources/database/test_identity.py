import pytest

from streamclust.db.address import same_database

PG, MY = "postgresql://me@host/shop", "mysql://me@host/shop"
ODBC = "mssql+pyodbc:///?odbc_connect="


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (PG, "postgres://me:word@HOST:5432/shop"),
        (PG, "postgresql+psycopg2://me@host/shop"),
        (PG, f"{PG}?sslmode=require&sslrootcert=/a.pem&connect_timeout=3&application_name=x"),
        (PG, f"{PG}?options=-c statement_timeout=5 --work-mem=1GB"),
        (PG, "postgresql:///?host=host&dbname=shop&user=me&port=5432"),
        (f"{PG}?options=-csearch_path=a", f"{PG}?options=-c jit=off -c search_path=a"),
        (MY, "mariadb+pymysql://me@host:3306/shop?charset=utf8mb4&ssl_ca=/a.pem"),
        ("mssql://host/shop", "mssql+pyodbc://host:1433/shop?driver=New&Encrypt=yes"),
        (f"{ODBC}Server=a;Database=b", f"{ODBC}DRIVER={{x;y}};DATABASE=b;Server=a;Encrypt=no"),
        ("sqlite:////a/b.db", "sqlite+pysqlite:////a/b.db?timeout=3"),
    ],
)
def test_the_way_of_connecting_does_not_count(one, other):
    assert same_database(one, other)
    assert same_database(other, one)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (PG, MY),
        (PG, "postgresql://me@host:5433/shop"),
        (PG, "postgresql://me@host/Shop"),
        (PG, "postgresql://you@host/shop"),
        *[
            (PG, f"{PG}?{option}")
            for option in ("host=b", "hostaddr=::1", "port=1", "dbname=b", "service=b")
        ],
        (PG, f"{PG}?options=-csearch_path=a"),
        (PG, f"{PG}?options=-capp.timeout=1"),
        (MY, f"{MY}?unix_socket=/a"),
        (MY, f"{MY}?init_command=USE b"),
        ("other://host/shop?schema=a", "other://host/shop?schema=b"),
        (f"{ODBC}Server=a;Database=b", f"{ODBC}Server=a;Database=c"),
        ("sqlite:////a.db", "sqlite:////b.db"),
    ],
)
def test_what_chooses_the_data_counts(one, other):
    assert not same_database(one, other)


@pytest.mark.parametrize(
    "other", ["/a/b.sqlite", "", None, "s3://a/b", "mysql://me:word/shop", "mysql://a:b@c@d/e"]
)
def test_what_is_no_database_url_is_never_the_same(other):
    assert not same_database(PG, other)
    assert not same_database(other, other)
