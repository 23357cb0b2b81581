-- The number of clusters, over all replicates, whose weights are not one multiple of the full sample's.
SELECT count(*) AS _n
FROM (
  SELECT
    min($own / nullif($weight, 0)) AS _least,
    max($own / nullif($weight, 0)) AS _most,
    bool_or($weight = 0 AND $own <> 0) AS _new
  FROM $rows
  GROUP BY $key
)
WHERE _new OR _most - _least > 1e-12 * abs(_most)
