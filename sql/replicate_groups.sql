-- Kott's extended delete-a-group jackknife. The shuffled strata are chained and dealt out to the groups in
-- turn, so a replicate deletes the unit at position _turn of a stratum, and every count-th one after it.
SELECT
  $unit,
  $replicate,
  CASE
    WHEN $m >= $count AND $position = _turn THEN 0
    WHEN $m >= $count THEN $m / ($m - floor(($m - 1 - _turn) / $count) - 1)
    WHEN _turn >= $m THEN 1
    WHEN $position = _turn THEN 1 - ($m - 1) * _z
    ELSE 1 + _z
  END AS $factor
FROM (
  SELECT
    *,
    ($replicate + $count - $before % $count) % $count AS _turn,
    sqrt($count / ($count - 1) / $m / ($m - 1)) AS _z
  FROM $units
  CROSS JOIN $replicates
)
