-- The jackknife: replicate r deletes unit r, and the rest of its stratum makes up for it.
SELECT
  $unit,
  $replicate,
  CASE
    WHEN $replicate = $unit THEN 0
    WHEN $replicate >= $start AND $replicate < $start + $m THEN $m / ($m - 1)
    ELSE 1
  END AS $factor
FROM $units
CROSS JOIN $replicates
