-- Each cell's part of the variance, added to what the cells below it gave.
-- Over all m units, the sum of squares is k·var + k·(m − k)/m·mean², which needs no rows of zeros.
SELECT $cell_key, $domain, $probability, $total, CASE WHEN $touched > 0 THEN $term ELSE 0 END AS $below
FROM $sums
JOIN $cells ON $same_cell
