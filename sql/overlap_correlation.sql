-- For each statistic, the sums of squares and products of its two unit totals around their group's means.
-- Of a group's m units, only the k that the statistic touches have rows.
SELECT
  $output,
  sum(_k * _first_var + _zeros * _first * _first) AS _first_squares,
  sum(_k * _second_var + _zeros * _second * _second) AS _second_squares,
  sum(_k * _covariance + _zeros * _first * _second) AS _products
FROM (
  SELECT
    $output,
    count(*) AS _k,
    count(*) * (1 - count(*) / CAST(max($m) AS DOUBLE)) AS _zeros,
    avg($first) AS _first,
    avg($second) AS _second,
    var_pop($first) AS _first_var,
    var_pop($second) AS _second_var,
    covar_pop($first, $second) AS _covariance
  FROM $totals
  GROUP BY $group, $output
)
GROUP BY $output
