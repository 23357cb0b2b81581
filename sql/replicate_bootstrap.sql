-- Rao and Wu's bootstrap factors, from the number of times that each unit was drawn.
SELECT
  $unit,
  $replicate,
  $stratum,
  $fraction,
  1 + sqrt(1 - $fraction) * (coalesce(_times, 0) * $m / ($m - 1) - 1) AS $factor
FROM $units
CROSS JOIN $replicates
LEFT JOIN (SELECT _drawn, _of, count(*) AS _times FROM $draws GROUP BY _drawn, _of)
  ON _drawn = $unit AND _of = $replicate
