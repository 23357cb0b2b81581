-- Each unit's factors side by side, one column for each replicate.
SELECT $unit, _sorted[$place]._factor AS $name
FROM (
  SELECT $unit, list_sort(array_agg({'_replicate': $replicate, '_factor': $factor})) AS _sorted
  FROM $factors
  GROUP BY $unit
)
