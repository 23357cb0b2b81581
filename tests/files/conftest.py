import duckdb
import pytest

from sqlsurvey.files import read, stage


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="session")
def columns():
    """Read a source as the engine does, into a list for each column."""
    con = duckdb.connect()

    def columns(path, **options):
        staged = stage(read(path, **options))
        result = con.execute(
            "FROM read_parquet(?, union_by_name = true, hive_partitioning = ?, hive_types_autocast = false)",
            [staged.patterns, staged.hive],
        )
        rows = result.fetchall()
        return {column[0]: [row[i] for row in rows] for i, column in enumerate(result.description)}

    return columns
