"""Paths, options, Parquet in place, and the life of a converted copy."""

import gc
import json
import os
import stat
import subprocess
import sys
import tempfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sqlsurvey.errors import DataError
from sqlsurvey.files import looks_like_path, read, source_files, stage, staging


def parquet(path, **values):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(values), path)
    return str(path)


def test_a_source_survives_json(save):
    source = read(save("a\n1\n"), types={"a": float}, na=-9, skip=(3, 2), delimiter="\\t")
    assert read(source.path, **json.loads(json.dumps(source.options))) == source
    assert source_files(source) == [source.path]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "sheet= does not apply"),
        ({"decimal": ";"}, "decimal="),
        ({"encoding": "klingon"}, "encoding="),
        ({"delimiter": ";;"}, "one character"),
        ({"types": {"a": "blob"}}, "'blob' is not known"),
        ({"header": 0}, "counted from 1"),
    ],
)
def test_a_wrong_option_is_refused(save, options, message):
    with pytest.raises(DataError, match=message):
        read(save("a\n1\n"), **options)


def test_a_path_that_finds_nothing(save, tmp_path):
    save("a\n1\n", "sample.csv")
    with pytest.raises(DataError, match=r"Did you mean 'sample\.csv'"):
        read(tmp_path / "sampel.csv")
    with pytest.raises(DataError, match="No file matches"):
        read(tmp_path / "*.parquet")


def test_paths_are_told_from_tables_and_queries():
    assert all(map(looks_like_path, ["a.CSV", "a.tsv.gz", "waves/*", "select.csv", "/*.csv"]))
    assert not any(
        map(looks_like_path, ["people", "main.people", "SELECT * FROM t", "FROM 'a.csv'", "select*from t"])
    )


def test_a_name_with_brackets_is_not_a_glob(tmp_path, columns):
    parquet(tmp_path / "[a]" / "x1.parquet", y=[1])
    path = parquet(tmp_path / "[a]" / "x[1].parquet", y=[2.5])
    assert stage(read(path)).files == [path]
    assert columns(path) == {"y": [2.5]}
    assert columns(tmp_path / "[a]" / "*.parquet") == {"y": [1, 2.5]}


def test_hive_folder(tmp_path, save, columns):
    parquet(tmp_path / "year=2020" / "region=01" / "0.parquet", y=[1])
    path = parquet(tmp_path / "year=2021" / "region=1" / "0.parquet", y=[2])
    save("", "_SUCCESS")
    parquet(tmp_path / "_temporary" / "0.parquet", y=[3])
    assert stage(read(tmp_path)).hive_types == {"year": "BIGINT"}
    assert columns(tmp_path)["region"] == ["01", "1"]
    assert columns(tmp_path, types={"y": "text"}) == {
        "y": ["1", "2"],
        "year": [2020, 2021],
        "region": ["01", "1"],
    }
    assert columns(path) == {"y": [2]}
    parquet(tmp_path / "stray.parquet", y=[4])
    with pytest.raises(DataError, match="not partitioned by the same"):
        stage(read(tmp_path))


def test_changes_are_noticed(tmp_path):
    first = parquet(tmp_path / "a.parquet", y=[1])
    staged = stage(read(tmp_path / "*.parquet"))
    assert staged.changed() is None
    second = parquet(tmp_path / "b.parquet", y=[1])
    assert staged.changed() == f"{second} was added"
    os.remove(second)
    parquet(tmp_path / "a.parquet", y=[1, 2])
    assert staged.changed() == f"{first} was modified"
    os.remove(first)
    assert staged.changed() == f"{first} was removed"


def test_a_copy_is_private_shared_and_removed(save):
    path = save("a\n1\n")
    staged = stage(read(path))
    folder = os.path.dirname(staged.files[0])
    assert stat.S_IMODE(os.stat(folder).st_mode) == 0o700
    assert os.listdir(folder) == ["data.parquet"]
    assert stage(read(path)) is staged
    save("a\n12\n")
    assert staged.changed() is None
    assert stage(read(path)) is not staged
    del staged
    gc.collect()
    assert not os.path.exists(folder)


def test_a_big_file_is_converted_once(save, monkeypatch):
    monkeypatch.setattr(staging, "_WORTH_KEEPING", 1)
    source = read(save("a\n1\n"))
    files = stage(source).files
    gc.collect()
    assert stage(source).files == files


def test_nothing_is_left_after_a_refusal_or_at_exit(save, tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with pytest.raises(DataError, match="ragged"):
        stage(read(save("a,b\n1,2\n3\n")))
    code = "import sys; from sqlsurvey.files import *; kept = stage(read(sys.argv[1]))"
    subprocess.run(
        [sys.executable, "-c", code, save("a\n1\n")], env=os.environ | {"TMPDIR": str(scratch)}, check=True
    )
    assert os.listdir(scratch) == []
