-- The bootstrap's m - 1 draws with replacement in each stratum and replicate: every unit but the last makes one.
SELECT
  $start + CAST(floor($chance * $m) AS BIGINT) AS _drawn,
  $replicate AS _of,
  sqrt(1 - $fraction) * $m / ($m - 1) AS _gain
FROM $units
CROSS JOIN $replicates
WHERE $position < $m - 1
