-- The first-stage units of the strata that vary between replicates, each with its rank inside its stratum.
SELECT
  $key AS $name,
  $number AS $stratum,
  $size AS $m,
  $share AS $fraction,
  $start,
  $before,
  row_number() OVER (PARTITION BY $number ORDER BY $order) - 1 AS $position
FROM $units
JOIN $strata ON $same_stratum
JOIN $offsets ON $number = $offset_number
