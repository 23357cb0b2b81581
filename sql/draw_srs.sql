-- Simple random sampling: the first _n distinct places in each cell, in the order of their draws.
-- A cell with a large fraction lists all its places instead, in random order.
SELECT _replicate, _cell, _unit
FROM (
  SELECT *, row_number() OVER (PARTITION BY _replicate, _cell ORDER BY _turn, _unit) AS _rank
  FROM (
    SELECT _replicate, _cell, _n, _unit, min(_turn) AS _turn
    FROM (
      SELECT
        _replicate, _cell, _n,
        _first + CASE WHEN _listed THEN _j ELSE CAST(floor(_u * _count) AS BIGINT) END AS _unit,
        CASE WHEN _listed THEN _u ELSE _j END AS _turn
      FROM $draws
    )
    GROUP BY _replicate, _cell, _n, _unit
  )
)
WHERE _rank <= _n
