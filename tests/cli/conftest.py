import csv
import io
import shlex
from dataclasses import dataclass

import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import sqlsurvey as ss
from sqlsurvey.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def column(self, name, kind=float):
        """Of a result that was printed as CSV."""
        return [kind(row[name]) for row in csv.DictReader(io.StringIO(self.out))]


@pytest.fixture(scope="session")
def tables():
    return {"sample": ss.datasets.business_sample(), "register": ss.datasets.business_register()}


@pytest.fixture(autouse=True)
def _beside_the_files(tables, tmp_path, monkeypatch):
    """Parquet opens at once, so most tests take that."""
    monkeypatch.chdir(tmp_path)
    for name, table in tables.items():
        pq.write_table(table, f"{name}.parquet")
        pyarrow.csv.write_csv(table.slice(0, 5), f"{name}.csv")


@pytest.fixture
def run(capsys):
    """Run a command that must succeed."""

    def run(line, succeeds=True):
        status = main(shlex.split(line))
        outcome = Outcome(status, *capsys.readouterr())
        assert (status == 0) == succeeds, outcome.err
        return outcome

    return run


@pytest.fixture
def refusal(run):
    """The one message of a command that must fail."""

    def refusal(line):
        outcome = run(line, succeeds=False)
        assert outcome.out == ""
        assert outcome.err.count("Error: ") == 1
        return outcome.err

    return refusal
