-- Under unequal probabilities the bootstrap factors of a stratum no longer sum to its number of units.
-- They are scaled so that they do, as the sample's size is fixed. Certain units stay at 1.
SELECT
  $unit,
  $replicate,
  CASE
    WHEN $fraction < 1 THEN $factor / avg(CASE WHEN $fraction < 1 THEN $factor END) OVER (PARTITION BY $stratum, $replicate)
    ELSE 1
  END AS $factor
FROM $factors
