"""`fleettrace query`, its three forms of output, and the cache of tables."""

import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

import pytest

from fleettrace_analysis.tables.schema import TABLES
from fleettrace_cli.commands import query
from fleettrace_cli.errors import CommandError
from fleettrace_cli.query import cache, local
from fleettrace_cli.query.tables import Tables
from tests.released.sessions import ROOT
from tests.support.daemons import FLEETTRACE

TRACE = ROOT / "0.2.0/stream/store/trace.pftrace"
ENDLESS = "range(1_000_000_000_000) t(i)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Its name would mislead a query, a pattern of files and DuckDB's search for partitions."""
    local.write_of_file(TRACE, path := tmp_path_factory.mktemp("made") / "node=it's [a]*")
    return path


@pytest.fixture(autouse=True)
def entries(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEETTRACE_CACHE", str(tmp_path / "cache"))
    return lambda: sorted((tmp_path / "cache/tables").iterdir())


@pytest.fixture
def ask(folder, capsys):
    def printed(*arguments, of=folder, code=0):
        assert query.main([str(of), *arguments]) == code
        out, error = capsys.readouterr()
        assert not (out if code else error)
        return error if code else out

    return printed


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail, parse_float=Decimal)


def test_a_table(ask):
    sql = "select pod, own, cpu_limit, 1.5e-7 * running_seconds as tiny from pods order by node, 1"
    assert ask(sql).splitlines() == [
        "pod          own     cpu_limit          tiny",
        "checkout-1   true          0.1   0.000000076",
        "export-1     false           -   0.000000605",
        "ledger-1     true            -   0.000000153",
    ]


@pytest.mark.parametrize("form", [(), ("-o", "csv"), ("-o", "json")])
def test_every_row_of_a_long_answer_is_printed_in_order(ask, form):
    lines = ask(*form, "select [i] as list from range(5000) t(i) order by i desc").splitlines()
    found = [it.partition("[")[2].partition("]")[0] for it in lines[1:5001]]
    assert found == [str(it) for it in reversed(range(5000))]


def test_without_sql_it_lists_the_tables(ask):
    assert "\n\nspans (3 rows): One row for each OpenTelemetry span.\n  node  " in ask()
    listed = json.loads(ask("-o", "json"))
    assert [(it["table"], it["column"]) for it in listed] == [
        (table.name, it.name) for table in TABLES for it in table.columns
    ]
    assert {it["rows"] for it in listed if it["table"] == "findings"} == {2}
    rows = list(csv.DictReader(io.StringIO(ask("-o", "csv"))))
    assert rows == [it | {"rows": str(it["rows"])} for it in listed]


def test_names_stay_text_in_a_spreadsheet(ask):
    mistaken = [
        *("=1+1", "+1", "-x", "@sum", "\tx", " =1", "'x", "007", "1.10", "12e3", "1,000"),
        *("1-2", "2024-01-02", "10:30", "mar-1", "1-Dec", "sept-2", "true", "5%"),
    ]
    plain = ["api-1", "10.0.0.1", "market-1", "1a2b", 'a "b",\nc', "may", ""]
    texts = ", ".join("'{}'".format(it.replace("'", "''")) for it in [*mistaken, "\rx", *plain])
    printed = ask(f'select unnest([{texts}]) as "=name"', "-o", "csv")
    found = [it for (it,) in csv.reader(io.StringIO(printed))]
    assert found == ["'=name", *(f"'{it}" for it in mistaken), "'\\rx", *plain]
    others = "select -3 a, -0.5::double b, -1.25 c, date '2024-01-02' d, null e, true f"
    assert ask(others, "-o", "csv").splitlines()[1] == '-3,-0.5,-1.25,"2024-01-02",,true'


@pytest.mark.parametrize("form", [(), ("-o", "csv"), ("-o", "json")])
def test_control_characters_are_spelled_out(ask, form):
    text = "'a' || chr(27) || '[2J' || chr(155) || chr(127) || chr(8238) || chr(13)"
    printed = ask(f'select {text} as "\x1b", [{text}], {{"k": {text}}}::json', *form)
    assert printed.count("[2J") >= 3
    assert printed.replace("\n", "").isprintable()


def test_json_is_valid_for_every_type(ask):
    sql = """
        select 'nan'::double a, '-inf'::float a, 3 a_1, 12345678901234567890.123456789 as exact,
            170141183460469231731687303715884105727 huge, [1, 'nan'::double, null] list,
            {'in': map {'k': [1]}} struct, '{"a": NaN}'::json as json, '=007' as text,
            timestamp '2024-01-02 03:04:05' as time, timestamptz 'infinity' never,
            interval 1 day span, '\\xff'::blob bytes
    """
    assert strict_json(ask(sql, "-o", "json")) == [
        {"a": None, "a_2": None, "a_1": 3, "exact": Decimal("12345678901234567890.123456789")}
        | {"huge": 2**127 - 1, "list": [1, None, None], "struct": {"in": {"k": [1]}}}
        | {"json": {"a": None}, "text": "=007", "time": "2024-01-02 03:04:05"}
        | {"never": "infinity", "span": "1 day", "bytes": "\\xFF"}
    ]
    assert strict_json(ask("from calls", "-o", "json")) == []


def test_sql_from_standard_input_can_have_several_statements(ask, monkeypatch):
    text = "\ufeffcreate table own as from pods where own;\nselect count(*) n from own; -- Two.\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert ask("-", "-o", "csv") == '"n"\n2\n'


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("select pood\nfrom pods", 'column "pood" not found'),
        ("selec 1", 'syntax error at or near "selec"'),
        ("from text", "Table with name text does not exist"),
        ("select pod::int from pods", "Could not convert string"),
        ("select error('a' || chr(27))", "a?"),
        (" -- Nothing.", "the SQL has no statement"),
        ("select '\udcff'", "not valid UTF-8"),
    ],
)
def test_an_error_is_one_paragraph(ask, sql, message):
    (line,) = ask(sql, "-o", "json", code=1).splitlines()
    assert line.startswith("error: ") and message in line and "^" not in line


def test_a_file_that_is_no_trace(ask, tmp_path, entries):
    (other := tmp_path / "other").write_text("hello")
    for path, message in (
        (other, "is not a Perfetto trace"),
        (tmp_path / "missing", "No such file"),
        (tmp_path, "it must be a regular file"),
        (TRACE.with_name("summary.json"), "give the trace itself"),
    ):
        assert message in ask(of=path, code=1)
    assert entries() == []


def test_a_damaged_table_is_named(folder, tmp_path):
    (shutil.copytree(folder, tmp_path / "copy") / "spans.parquet").write_text("hello")
    with pytest.raises(CommandError, match="cannot open the table spans: "):
        Tables(tmp_path / "copy")


def test_duckdb_loads_no_extension_and_spills_into_a_folder_that_is_removed(folder):
    with Tables(folder) as tables:
        settings = dict(tables.sql("select name, value from duckdb_settings()").fetchall())
        assert (spill := Path(settings["temp_directory"])).is_dir() and spill.is_absolute()
    assert not spill.exists()
    assert {settings[f"auto{it}_known_extensions"] for it in ("install", "load")} == {"false"}


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("other", f"{sys.executable} -m pip install duckdb"),
        ("pyvenv.cfg", f"uv pip install --python {sys.executable} duckdb"),
        ("pipx_metadata.json", "pipx inject plugin duckdb"),
    ],
)
def test_without_duckdb_it_says_how_to_install_it(ask, tmp_path, monkeypatch, file, command):
    (prefix := tmp_path / "plugin").mkdir()
    (prefix / file).write_text("home = /usr/bin\nuv = 1\n")
    monkeypatch.setattr(sys, "prefix", str(prefix))
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert ask(of=TRACE, code=1).endswith(f"[query] has; install it with: {command}\n")
    assert not (tmp_path / "cache").exists()


def test_a_closed_pipe_and_ctrl_c_end_an_endless_query(folder, tmp_path):
    def started(sql):
        command = [FLEETTRACE, "query", folder, sql]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    mark = tmp_path / "mark"
    printing = started(f"from {ENDLESS}")
    adding = started(f"copy (select 1) to '{mark}'; select sum(hash(i)) from {ENDLESS}")
    try:
        assert printing.stdout.readline().split() == [b"i"]
        printing.stdout.close()
        while not mark.exists() and adding.poll() is None:
            time.sleep(0.01)
        adding.send_signal(signal.SIGINT)
        ends = [(it.wait(60), it.stderr.read()) for it in (printing, adding)]
        assert ends == [(1, b""), (130, b"")]
    finally:
        printing.kill()
        adding.kill()


def test_a_files_tables_are_made_again_only_when_it_or_its_report_changes(ask, tmp_path, entries):
    sql = ("select count(*) filter (own), count(*) from pods", "-o", "csv")
    trace = Path(shutil.copy(TRACE, tmp_path))
    assert [ask(*sql, of=trace).split()[-1] for _ in range(2)] == ["0,3"] * 2
    assert len(entries()) == 1
    shutil.copy(TRACE.with_name("report.json"), tmp_path)
    assert ask(*sql, of=trace).split()[-1] == "2,3"
    shutil.copy(ROOT / "0.2.0/ring/store/host-02/takeover-01/trace.pftrace", trace)
    assert ask(*sql, of=trace).split()[-1] == "0,2"


def fill(folder, text="x"):
    for it in TABLES:
        (folder / it.file_name).write_text(text)


def test_the_cache_is_private_and_keyed_by_the_version_too(entries, monkeypatch):
    first = cache.tables_of("../a", fill)
    assert cache.tables_of("../a", pytest.fail) == first
    assert [it.stat().st_mode & 0o777 for it in (first, first.parent)] == [0o700] * 2
    monkeypatch.setattr(cache, "VERSION", cache.VERSION + 1)
    assert cache.tables_of("../a", fill) != first
    other = cache.tables_of("b", fill)
    cache.forget("../a")
    cache.forget("unknown")
    assert entries() == [other]


def test_the_cache_has_only_whole_entries(entries):
    def interrupted(folder):
        fill(folder)
        raise KeyboardInterrupt

    def slower(folder):
        fill(folder, "slower")
        cache.tables_of("a", lambda it: fill(it, "quicker"))

    with pytest.raises(KeyboardInterrupt):
        cache.tables_of("a", interrupted)
    with pytest.raises(CommandError, match="some tables are missing"):
        cache.tables_of("a", lambda _: None)
    assert entries() == []
    pods = cache.tables_of("a", slower) / "pods.parquet"
    assert (pods.read_text(), entries()) == ("quicker", [pods.parent])
    pods.unlink()
    cache.tables_of("a", fill)
    assert (pods.read_text(), entries()) == ("x", [pods.parent])


def test_the_cache_drops_what_was_used_longest_ago(entries, monkeypatch):
    def aged(path, hours):
        os.utime(path, (time.time() - 3600 * hours,) * 2)
        return path

    a, b, c, old = (cache.tables_of(it, fill) for it in ("a", "b", "c", "old"))
    foreign, abandoned, in_making = (a.with_name(it) for it in ("x", "scratch-1", "scratch-2"))
    for it in (foreign, abandoned, in_making):
        it.mkdir()
    for it, hours in ((a, 3), (b, 2), (c, 1), (old, 400), (foreign, 400), (abandoned, 30)):
        aged(it, hours)
    cache.tables_of("a", pytest.fail)
    assert set(entries()) == {a, b, c, foreign, in_making}
    monkeypatch.setattr(cache, "MOST_BYTES", 3 * len(TABLES))
    d = cache.tables_of("d", fill)
    assert set(entries()) == {a, c, d, foreign, in_making}
    monkeypatch.setattr(cache, "MOST_BYTES", 1)
    assert cache.tables_of("d", pytest.fail).exists() and a.exists(), "both may be in use"


@pytest.mark.parametrize(
    ("system", "variables", "place"),
    [
        ("linux", {"XDG_CACHE_HOME": "relative"}, ".cache"),
        ("linux", {"XDG_CACHE_HOME": "{}/xdg"}, "xdg"),
        ("darwin", {}, "Library/Caches"),
        ("win32", {"LOCALAPPDATA": "{}/local"}, "local"),
    ],
)
def test_each_systems_cache_folder(tmp_path, monkeypatch, system, variables, place):
    environment = {name: it.format(tmp_path) for name, it in (variables | {"HOME": "{}"}).items()}
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", environment)
        patch.setattr(sys, "platform", system)
        entry = cache.tables_of("a", fill)
    assert entry.parent == tmp_path / place / "fleettrace/tables"


def test_a_cache_folder_that_cannot_be_used(tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("")
    with pytest.raises(CommandError, match=r"Not a directory.*FLEETTRACE_CACHE can name another"):
        cache.tables_of("a", fill)
    monkeypatch.setenv("FLEETTRACE_CACHE", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(CommandError, match="belongs to another user"):
        cache.tables_of("a", fill)
