-- For each wanted probability, the first step of the distribution function that reaches it.
-- At 0 that is the first step of all, even where a negative weight takes it below 0.
SELECT
  $target,
  min(_reached) AS _value,
  min_by($previous, _reached) AS _previous,
  min_by($running / $size, _reached) AS _share,
  min_by($weight / $size, _reached) AS _own_share,
  max($value) AS _top
FROM (
  SELECT *, CASE WHEN $running / $size >= $p - $tie OR $p <= 0 THEN $value END AS _reached
  FROM $steps
  JOIN $crossing ON $domain = $of AND $band = $at
)
GROUP BY $target
