import duckdb
import numpy as np
import pytest
from scipy import stats

import sqlsurvey as ss
from sqlsurvey.language import sql
from sqlsurvey.language.random import checked_seed, uniform, uniform_array

KEYS = np.arange(50_000)
LIMIT = 5 / np.sqrt(len(KEYS))


@pytest.mark.parametrize("stream", [0, 7, 2**40 + 3])
def test_engine_and_numpy_agree_up_to_the_largest_key(stream):
    keys = [0, 1, 2**31, 2**32 - 1, 2**32, 2**53 + 1, 2**63 - 1]
    for given in (stream, sql.literal(stream)):
        value = uniform(sql.column("k"), 12, given).sql("duckdb")
        rows = duckdb.sql(f"SELECT {value} FROM unnest({keys}) AS t(k) ORDER BY k").fetchall()
        assert [row[0] for row in rows] == uniform_array(keys, 12, stream).tolist()


def test_numbers_never_change():
    assert uniform_array([0, 1, 2**40], 1, 2).tolist() == [
        0.17509197871560694,
        0.05756651651762253,
        0.1457280982818083,
    ]


@pytest.mark.parametrize("step", [1, 2**16, 2**33])
def test_neighbouring_keys_fill_the_cube_evenly(step):
    for seed in range(5):
        digits = (uniform_array(np.arange(150_000) * step, seed) * 16).astype(int).reshape(-1, 3)
        counts = np.bincount(digits @ [256, 16, 1], minlength=4096)
        assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_streams_seeds_and_lags_are_uncorrelated():
    series = [uniform_array(KEYS, 0, stream) for stream in range(60)]
    series += [uniform_array(KEYS, seed) for seed in range(1, 60)]
    series += [uniform_array(KEYS + 2**power, 0) for power in range(40)]
    series += [uniform_array(key, 0, KEYS) for key in range(1, 30)]
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < LIMIT


def test_differences_between_neighbours_are_uniform():
    for seed in range(20):
        for values in (uniform_array(KEYS, seed), uniform_array(5, seed, KEYS)):
            counts = np.bincount((np.diff(values) % 1 * 4096).astype(int), minlength=4096)
            assert stats.chisquare(counts).pvalue > 1e-5


@pytest.mark.parametrize("seed", [None, -1, 1.5, "1", True])
def test_bad_seed(seed):
    with pytest.raises(ss.DesignError, match="seed must be"):
        checked_seed(seed)
