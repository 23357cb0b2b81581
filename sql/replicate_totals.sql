-- Each replicate's totals by domain, from the totals of the first-stage units and their factors.
SELECT $replicate, $group, sum($factor * $sum) AS $sum
FROM $factors
JOIN $totals ON $unit = $own_unit
GROUP BY $replicate, $group
