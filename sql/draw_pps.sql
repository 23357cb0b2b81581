-- Systematic sampling of candidates in random order. A unit's expected mass is its inclusion probability,
-- and the masses of a cell sum to a whole number, so the probabilities are exact and the size is fixed.
SELECT _replicate, _cell, _unit
FROM (
  SELECT
    *,
    $start + sum(_mass) OVER (PARTITION BY _replicate, _cell ORDER BY $turn, _unit ROWS UNBOUNDED PRECEDING) AS _end
  FROM (
    SELECT _replicate, _cell, _stream, _unit, min(_first) AS _first, sum(_mass) AS _mass
    FROM $candidates
    GROUP BY _replicate, _cell, _stream, _unit
  )
)
WHERE floor(_end) > floor(_end - _mass)
