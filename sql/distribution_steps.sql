-- The weighted distribution function at each value. Values are sorted inside narrow bands, never across
-- a whole domain; what lies below a band comes from the table of bands.
SELECT
  $domain,
  $value,
  $weight,
  $size,
  $below + sum($weight) OVER (
    PARTITION BY $domain, $band ORDER BY $value ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
  ) AS $running,
  $amount_below + sum($weight * $value) OVER (
    PARTITION BY $domain, $band ORDER BY $value ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
  ) AS $running_amount,
  coalesce(lag($value) OVER (PARTITION BY $domain, $band ORDER BY $value), $top_below, $value) AS $previous,
  $band
FROM (
  -- A semi join, so that the engine drops the rows of other bands before it groups, not after.
  SELECT $domain, $band, $value, sum($weight) AS $weight
  FROM $rows
  SEMI JOIN $bands ON $domain = $band_domain AND $band = $band_number
  GROUP BY $domain, $band, $value
)
JOIN $bands ON $domain = $band_domain AND $band = $band_number
