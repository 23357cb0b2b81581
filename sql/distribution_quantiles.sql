-- For each wanted probability, the first step of the distribution function that reaches it.
SELECT
  $target,
  min(_reached) AS _value,
  min_by($previous, _reached) AS _previous,
  min_by($running / $size, _reached) AS _share,
  min_by($weight / $size, _reached) AS _own_share,
  max($value) AS _top
FROM (
  SELECT *, CASE WHEN $running / $size >= $p - $tie THEN $value END AS _reached
  FROM $steps
  JOIN $crossing ON $domain = $of AND $band = $at
)
GROUP BY $target
