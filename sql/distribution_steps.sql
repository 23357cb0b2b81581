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
  SELECT
    $domain, $band, $value, sum($weight) AS $weight,
    max($size) AS $size, max($below) AS $below, max($amount_below) AS $amount_below, max($top_below) AS $top_below
  FROM $rows
  JOIN $bands ON $domain = $band_domain AND $band = $band_number
  GROUP BY $domain, $band, $value
)
