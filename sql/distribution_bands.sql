-- Each domain's values in narrow bands, with the weight and the amount that lie below each band.
SELECT
  $domain AS $band_domain,
  $band AS $band_number,
  sum(_weight) OVER (PARTITION BY $domain) AS $size,
  coalesce(sum(_weight) OVER _earlier, 0) AS $below,
  coalesce(sum(_amount) OVER _earlier, 0) AS $amount_below,
  max(_top) OVER _earlier AS $top_below,
  _amount AS $amount,
  _rise AS $rise,
  $band = max($band) OVER (PARTITION BY $domain) AS $last
FROM (
  SELECT
    $domain, $band, sum($weight) AS _weight, sum($weight * $value) AS _amount,
    sum(greatest($weight, 0)) AS _rise, max($value) AS _top
  FROM $rows
  GROUP BY $domain, $band
)
WINDOW _earlier AS (PARTITION BY $domain ORDER BY $band ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
