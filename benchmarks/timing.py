"""Time one tool on one workload, in a process of its own so that its peak memory is its alone."""

import importlib.util
import inspect
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import duckdb
import generate
import workloads

TOOLS = {"sqlsurvey": workloads.Ours, "bare SQL": workloads.Bare, "svy": workloads.Svy}
R_COLUMNS = {
    "domains": "stratum, psu, weight, district, income",
    "replicates": "*",
}
WARMING_ROWS = 100_000
ROUNDS, LONG_SECONDS = 3, 8.0


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float
    answers: dict[str, list[float]]


def best_seconds(work: Callable[[], object], most: int = 10, budget: float = 2.0) -> float:
    times: list[float] = []
    while len(times) < most and sum(times) < budget:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


@cache
def absence(tool: str) -> str | None:
    """Why a peer cannot be timed here."""
    if tool == "svy" and importlib.util.find_spec("svy") is None:
        return 'svy is not installed: pip install ".[bench]"'
    if tool == "R survey" and not (
        shutil.which("Rscript")
        and subprocess.run(["Rscript", "-e", "library(survey)"], capture_output=True).returncode == 0
    ):
        return "R survey is not installed: apt-get install r-cran-survey"
    return None


def in_turns(*jobs: tuple[str, str, int]) -> list[Timing]:
    """Each (tool, workload, rows) at its fastest. They take turns, as a shared machine's speed drifts."""
    rounds = [[measure(*job) for job in jobs]]
    while len(rounds) < ROUNDS and sum(timing.seconds for turn in rounds for timing in turn) < LONG_SECONDS:
        rounds.append([measure(*job) for job in jobs])
    return [min(turns, key=lambda timing: timing.seconds) for turns in zip(*rounds, strict=True)]


def measure(tool: str, workload: str, rows: int) -> Timing:
    if tool != "R survey":
        for size in (WARMING_ROWS, rows):
            _files(TOOLS[tool], workload, size)
        return _run([sys.executable, __file__, tool, workload, str(rows)])
    with tempfile.TemporaryDirectory() as folder, duckdb.connect() as con:
        [path] = _files(workloads.Ours, workload, rows)
        con.read_parquet(path).project(R_COLUMNS[workload]).write_csv(f"{folder}/rows.csv")
        return _run(["Rscript", str(Path(__file__).with_name("survey.R")), workload, f"{folder}/rows.csv"])


def _files(tool: type, workload: str, rows: int) -> list[str]:
    return [
        getattr(generate, name)(rows)
        for name in list(inspect.signature(getattr(tool, workload)).parameters)[1:]
    ]


def _run(command: list[str]) -> Timing:
    return Timing(
        **json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1]
        )
    )


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count what the parent held when it started this process
        return (
            next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM"))
            / 1024
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def _work(tool: str, workload: str, rows: int) -> None:
    function, answers = getattr(TOOLS[tool](), workload), {}
    function(*_files(TOOLS[tool], workload, WARMING_ROWS))
    files = _files(TOOLS[tool], workload, rows)
    seconds = best_seconds(lambda: answers.update(function(*files)))
    print(json.dumps({"seconds": seconds, "megabytes": _peak_megabytes(), "answers": answers}))


if __name__ == "__main__":
    _work(sys.argv[1], sys.argv[2], int(sys.argv[3]))
