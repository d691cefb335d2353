"""A table's mark names its job, and what others add to it is kept or named."""

import re

import pytest

from streamclust.db.duckdb_file import IS_DUCKDB_1
from streamclust.db.marks import OWNER_MARK, Mark
from streamclust.engine.options import RunOptions
from streamclust.engine.publish import sink_for
from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from streamclust.sources.source import Source
from tests.databases import GenericSink
from tests.sinks.contract import labels, stream

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.usefixtures("patient_writes")


def sink(database, kind=TableSink, job="ours", **options):
    data = getattr(database, "data", database)
    return kind(data, "labels", resources=Resources(), job=job, **options)


def write(database, table, **options):
    """Check and publish, as a command does, and return the warnings."""
    writing = sink(database, **options)
    writing.check()
    writing.publish(stream(table), (table.column_names[0],))
    return writing.warnings


def assert_refused(database, match, table=None, **options):
    """With `table`, only its rows show the loss."""
    before, guarded = database.read("labels"), sink(database, guard=True, **options)
    if table is None:
        with pytest.raises(InputError, match=match):
            guarded.check()
        table = labels(9)
    with pytest.raises(InputError, match=f"{match}.*guard"):
        guarded.publish(stream(table), (table.column_names[0],))
    assert database.read("labels") == before
    assert not [name for name in database.tables() if name.startswith("streamclust")]


def check_jobs(database, **options):
    write(database, labels(3), job=None, **options)
    assert write(database, labels(4), guard=True, **options) == []
    assert_refused(database, r"another job \(ours\)", job=None, **options)
    [warning] = write(database, labels(6), job="It's */ 100%", **options)
    assert "another job (ours)" in warning
    assert len(database.read("labels")) == 6
    sink(database, job="It's */ 100%", guard=True, **options).check()
    with pytest.raises(InputError, match="another job"):
        sink(database, guard=True, **options).check()


def test_a_table_with_no_job_is_adopted_and_another_jobs_is_named(database, caplog):
    check_jobs(database)
    assert len(caplog.records) == 1


def test_the_generic_mark_names_the_job_too(server):
    check_jobs(server, kind=GenericSink)


def test_the_source_is_known_through_another_url(postgres):
    write(postgres, labels(3))
    url = postgres.url.update_query_dict({"connect_timeout": "7"})
    options = RunOptions.parse(output_table="labels", output_url=url)
    with pytest.raises(InputError, match="the table that is clustered"):
        sink_for(Source(postgres.data, table="labels"), options, Resources(), None).check()


def test_a_mark_begins_as_it_always_did_and_an_edited_one_is_none():
    mark = Mark("a1", ("score", "it's */"))
    assert str(mark).startswith(OWNER_MARK)
    assert Mark.parse(str(mark)) == mark
    assert str(Mark()) == OWNER_MARK
    assert Mark.parse(f"{OWNER_MARK}. Keep!") is None


def test_an_added_column_is_named_once_with_what_needs_it(database, caplog):
    write(database, labels(3))
    database.execute(
        "ALTER TABLE labels ADD COLUMN note INTEGER",
        'CREATE INDEX by_both ON labels (note, "cluster")',
        'CREATE INDEX note ON labels ("cluster")',
    )
    assert_refused(database, "column 'note', the index 'by_both'")
    [warning] = write(database, labels(5))
    assert "the column 'note', the index 'by_both'." in warning
    assert caplog.messages == [warning]
    assert database.read("labels").column_names == ["row", "cluster"]


def test_our_own_further_columns_are_no_addition(sqlite):
    write(sqlite, labels(3).append_column("name", [["a", "b", "c"]]))
    assert write(sqlite, labels(3), guard=True) == []
    sqlite.execute("ALTER TABLE labels ADD COLUMN name TEXT")
    assert_refused(sqlite, "column 'name'")


def test_an_index_that_the_new_labels_do_not_fit_is_named(database):
    write(database, labels(3))
    database.execute('CREATE INDEX by_both ON labels ("cluster", "row")')
    database.execute('CREATE INDEX by_cluster ON labels ("cluster")')
    renamed = labels(5).rename_columns(["id", "cluster"])
    assert_refused(database, "index 'by_both'", renamed)
    [warning] = write(database, renamed)
    assert "by_both" in warning
    assert "by_cluster" not in warning
    database.execute("DROP INDEX by_cluster" + " ON labels" * (database.kind == "mysql"))


@pytest.mark.parametrize("kind", ["sqlite", "duck", "mysql"])
def test_a_unique_index_is_kept_while_it_holds(request, kind):
    database = request.getfixturevalue(kind)
    write(database, labels(2))
    database.execute('CREATE UNIQUE INDEX alone ON labels ("cluster")')
    assert write(database, labels(2), guard=True) == []
    twins = labels(2).set_column(1, "cluster", labels(2)["cluster"].take([0, 0]))
    assert_refused(database, "index 'alone'", twins)
    assert len(write(database, twins)) == 1


ADDED = {
    "sqlite": [
        "CREATE TRIGGER watch AFTER DELETE ON labels "
        "BEGIN INSERT INTO seen VALUES (OLD.cluster); END",
        "CREATE INDEX some ON labels (cluster) WHERE cluster > 0",
    ],
    "duckdb": [
        "COMMENT ON COLUMN labels.cluster IS 'it''s 100%'",
        "ALTER TABLE labels ALTER cluster SET DEFAULT 7",
        "CREATE TRIGGER watch AFTER DELETE ON labels "
        "FOR EACH STATEMENT INSERT INTO seen VALUES (1)",
        "CREATE INDEX by_cluster ON labels (cluster)",
        "COMMENT ON INDEX by_cluster IS 'mine'",
    ],
    "postgres": [
        "ALTER TABLE labels RENAME CONSTRAINT labels_pkey TO mine",
        "ALTER TABLE labels REPLICA IDENTITY USING INDEX mine, CLUSTER ON mine",
        "ALTER INDEX mine SET (fillfactor = 70)",
        "COMMENT ON CONSTRAINT mine ON labels IS 'a'; COMMENT ON INDEX mine IS 'b'",
        "COMMENT ON COLUMN labels.cluster IS 'it''s 100%'",
        "ALTER TABLE labels ADD CONSTRAINT sane CHECK (cluster > -2), ALTER cluster SET NOT NULL",
        "GRANT SELECT (cluster) ON labels TO PUBLIC",
        "CREATE POLICY anyone ON labels USING (true)",
        "CREATE TRIGGER watch BEFORE UPDATE ON labels FOR EACH ROW "
        "EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    ],
    "mysql": [
        "INSERT INTO seen VALUES (-1), (0), (1), (2), (3), (4), (5), (6)",
        "ALTER TABLE labels MODIFY cluster INT NOT NULL DEFAULT 7 COMMENT 'it''s\n100%', "
        "ADD CONSTRAINT sane CHECK (cluster > -2), ROW_FORMAT = COMPACT, "
        "ADD KEY down (cluster DESC) COMMENT 'mine', "
        "ADD CONSTRAINT known FOREIGN KEY (cluster) REFERENCES seen (n)",
        'CREATE TRIGGER watch AFTER DELETE ON labels FOR EACH ROW SET @n = OLD."cluster" % 2',
    ],
}
SHOWN = {
    "sqlite": ["SELECT sql FROM sqlite_master WHERE type <> 'table' ORDER BY name"],
    "duckdb": [
        "SELECT comment, column_default FROM duckdb_columns() WHERE table_name = 'labels'",
        "SELECT sql, comment FROM duckdb_indexes() ORDER BY index_name",
        "SELECT sql FROM duckdb_triggers()",
    ],
    "postgres": [
        "SELECT relname, indisreplident, indisclustered, reloptions, obj_description(oid) "
        "FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = 'labels'::regclass",
        "SELECT conname, obj_description(oid) FROM pg_constraint "
        "WHERE conrelid = 'labels'::regclass ORDER BY 1",
        "SELECT col_description(attrelid, attnum), attnotnull, attacl::text FROM pg_attribute "
        "WHERE attrelid = 'labels'::regclass AND attname = 'cluster'",
        "SELECT tgname FROM pg_trigger WHERE tgrelid = 'labels'::regclass",
        "SELECT polname FROM pg_policy WHERE polrelid = 'labels'::regclass",
    ],
    "mysql": [
        "SHOW CREATE TABLE labels",
        "SELECT trigger_name, event_object_table, action_statement, sql_mode, definer "
        "FROM information_schema.triggers WHERE trigger_schema = DATABASE()",
    ],
}
if IS_DUCKDB_1:  # it has no triggers, and cannot alter a table that has an index
    for statements in (ADDED["duckdb"], SHOWN["duckdb"]):
        statements[:] = [each for each in statements if not re.search("(?i)trigger|alter", each)]


def test_what_can_be_kept_is_kept_without_a_word(database):
    write(database, labels(3))
    database.execute("CREATE TABLE seen (n INTEGER PRIMARY KEY)", *ADDED[database.kind])
    before = [database.execute(sql) for sql in SHOWN[database.kind]]
    assert write(database, labels(4)) == []
    # In PostgreSQL a new key makes every column anew.
    key = "id" if database.kind == "postgres" else "row"
    assert write(database, labels(5).rename_columns([key, "cluster"]), guard=True) == []
    assert [database.execute(sql) for sql in SHOWN[database.kind]] == before
    assert len(database.read("labels")) == 5
    assert database.tables() == ["labels", "seen"]


def test_a_published_table_can_still_be_updated(postgres):
    write(postgres, labels(3))
    postgres.execute(
        f"CREATE PUBLICATION {postgres.schema} FOR TABLE labels",
        "ALTER TABLE labels REPLICA IDENTITY USING INDEX labels_pkey",
        "CREATE STATISTICS halves ON (cluster / 2) FROM labels",
    )
    try:
        assert write(postgres, labels(5).rename_columns(["id", "cluster"]), guard=True) == []
        postgres.execute("UPDATE labels SET cluster = 0", "DROP STATISTICS halves")
        postgres.execute(f"ALTER PUBLICATION {postgres.schema} DROP TABLE labels")
    finally:
        postgres.execute(f"DROP PUBLICATION {postgres.schema}")


def test_a_replica_identity_on_an_added_column_is_named(postgres):
    write(postgres, labels(3))
    postgres.execute(
        "ALTER TABLE labels ADD COLUMN n SERIAL CONSTRAINT one UNIQUE",
        "ALTER TABLE labels REPLICA IDENTITY USING INDEX one",
    )
    assert_refused(postgres, "column 'n'.*constraint 'one'.*replica identity")


def test_mariadb_keeps_partitions_and_names_history_and_a_first_column(mysql):
    write(mysql, labels(3))
    mysql.execute('ALTER TABLE labels PARTITION BY HASH ("row") PARTITIONS 2')
    assert write(mysql, labels(4), guard=True) == []
    assert "PARTITIONS 2" in mysql.execute("SHOW CREATE TABLE labels")[0][1]
    mysql.execute("ALTER TABLE labels ADD COLUMN note INT FIRST, ADD SYSTEM VERSIONING")
    assert_refused(mysql, "column 'note'.*system versioning")
    assert len(write(mysql, labels(5))) == 1


@pytest.mark.parametrize("rights", ["", ", TRIGGER"])
def test_a_trigger_that_the_account_may_not_make_is_named(mysql, rights):
    user = mysql.account("word")
    mysql.execute(f"GRANT CREATE, DROP, ALTER, INSERT{rights} ON {mysql.schema}.* TO {user}")
    url = mysql.url_for(user, "word")
    write(url, labels(3))
    mysql.execute("CREATE TRIGGER watch AFTER DELETE ON labels FOR EACH ROW SET @n = 1")
    with pytest.raises(InputError, match="trigger 'watch'"):
        sink(url, guard=True).check()
    [warning] = write(url, labels(5))
    assert "trigger 'watch'" in warning
    assert len(mysql.read("labels")) == 5
