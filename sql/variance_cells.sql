-- For each cell and domain: the number k of units that it touches, their sum, and their spread.
SELECT
  $cell_key,
  $domain,
  max($probability) AS $probability,
  count($total) AS $touched,
  sum($total) AS $total,
  $spread AS $spread_name,
  sum($below) AS $below
FROM $units
GROUP BY $cell_key, $domain
