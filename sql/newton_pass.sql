-- One step of a calibration whose rows do not pool: weighted sums by each margin's cell and, for
-- Newton's matrix, by each pair of margins. The crossing of all margins is never formed.
SELECT $cell, min($g) AS _least, max($g) AS _most, sum($product) AS $name
FROM $rows
GROUP BY $grouping_sets
