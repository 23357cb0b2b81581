"""Time Monte Carlo studies: GENESIS's first example beside a loop over R survey, and a large register.

python benchmarks/study.py [example] [register]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np

import sqlsurvey as ss
from sqlsurvey.engines.base import recording

REPLICATES, R_REPLICATES, REGISTER_ROWS = 10_000, 200, 4_500_000
ESTIMATORS = ["ht", "ratio", "regression"]

R_LOOP = """
if (!suppressMessages(require(survey, quietly = TRUE))) quit(status = 3)
population <- read.csv(commandArgs(TRUE)[1])
population$N <- nrow(population)
X <- sum(population$x)
one <- function() {
  design <- svydesign(~1, fpc = ~N, data = population[sample(nrow(population), 100), ])
  ht <- svytotal(~y, design)
  ratio <- predict(svyratio(~y, ~x, design), total = X)
  regression <- svytotal(~y, calibrate(design, ~x, c(nrow(population), X)))
  c(coef(ht), SE(ht), ratio$total, ratio$se, coef(regression), SE(regression))
}
set.seed(1)
invisible(replicate(5, one()))
seconds <- system.time(replicate(as.integer(commandArgs(TRUE)[2]), one()))
cat(seconds[["elapsed"]], seconds[["user.self"]] + seconds[["sys.self"]])
"""


def timed(*arguments, **options):
    """Seconds on the clock and on the processors."""
    start = np.array([time.perf_counter(), time.process_time()])
    len(ss.simulate.full_response(*arguments, estimators=ESTIMATORS, seed=1, **options).summary)
    return np.array([time.perf_counter(), time.process_time()]) - start


def example(folder):
    random = np.random.default_rng(1)
    x = random.normal(30.7, 4.2, 1000)
    path = folder / "population.csv"
    ss.Design({"x": x, "y": 3.3 + 0.9 * x + random.normal(0, 3.07, 1000)}, weights="1").data.write(path)
    ours = np.median(
        [timed(path, "y", ss.plans.SRS(100), x="x", replicates=REPLICATES) for _ in range(3)], axis=0
    )
    print(f"Example 1, {REPLICATES:,} replicates, median of 3: {ours[0]:.2f} s ({ours[1]:.2f} s of CPU)")
    if shutil.which("Rscript") is None:
        print("R survey: skipped, since Rscript is not installed")
        return
    (folder / "loop.R").write_text(R_LOOP)
    run = subprocess.run(
        ["Rscript", folder / "loop.R", path, str(R_REPLICATES)], capture_output=True, text=True
    )
    if run.returncode == 3:
        print("R survey: skipped, since the package is not installed")
        return
    if run.returncode:
        sys.exit(run.stderr)
    theirs = np.array(run.stdout.split(), dtype=float) * REPLICATES / R_REPLICATES
    print(f"R survey, scaled from {R_REPLICATES} replicates: {theirs[0]:.0f} s ({theirs[1]:.0f} s of CPU)")
    print("sqlsurvey is {:.0f} times as fast ({:.0f} times by CPU)".format(*(theirs / ours)))


def register(folder):
    path = folder / "register.parquet"
    duckdb.sql(
        f"""
        SELECT id, region, employees, employees * 100 * (0.5 + random()) AS turnover
        FROM (SELECT range AS id, range % 20 AS region, ceil(pow(1 - random(), -0.7)) AS employees
              FROM range({REGISTER_ROWS}))
        """
    ).write_parquet(str(path))
    plans = (
        ss.plans.SRS(1000),
        ss.plans.Stratified("region", 1000, "neyman", on="employees"),
        ss.plans.PPS("employees", 1000),
    )
    for plan in plans:
        start = time.perf_counter()
        ss.draw(path, plan, seed=1)
        once = time.perf_counter() - start
        with recording() as statements:
            seconds = timed(path, "turnover", plan, x="employees", replicates=1000)
        print(
            f"{REGISTER_ROWS:,} rows, {plan!r}: one draw {once:.1f} s; 1,000 replicates {seconds[0]:.1f} s "
            f"({seconds[1]:.1f} s of CPU) in {len(statements)} statements"
        )


if __name__ == "__main__":
    parts = {"example": example, "register": register}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            parts[name](Path(scratch))
