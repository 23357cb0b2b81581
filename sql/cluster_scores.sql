-- x'λ for each cluster, beside the cluster's own columns. x holds a row for each non-zero element.
SELECT *
FROM $clusters
JOIN (
  SELECT $owner AS _scored, sum($x * $multiplier) AS $score
  FROM $elements
  JOIN $multipliers ON $index = $constraint
  GROUP BY $owner
) AS _scores ON _scored = $number
