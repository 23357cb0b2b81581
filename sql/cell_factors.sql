-- What each cell's sum of squares is multiplied by. The reach is the product of the fractions above it.
SELECT
  $key AS $key_name,
  CAST($m AS DOUBLE) AS $m_name,
  $fraction AS $fraction_name,
  $reach AS $reach_name,
  CASE WHEN $m > 1 THEN $reach * $correction * $m / ($m - 1) ELSE 0 END AS $scale_name,
  $m = 1 AND $fraction < 1 AND $reach > 0 AS $lonely_name
FROM $cells
