-- The margins of a calibration model, from one scan: rows are pooled into cells, and cells into margins.
-- A NULL level is counted as a fault, so a NULL key in the result always means "not in this margin".
SELECT $key, sum(CASE WHEN $known THEN $faults ELSE 1 END) AS _faults, sum($sum) AS $name
FROM $cells
GROUP BY $grouping_sets
LIMIT $most
