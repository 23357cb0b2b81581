-- Cross products of two tables of group totals: only the pairs that meet in some group exist.
SELECT $row, $column, sum($product) AS _product
FROM $left
JOIN $right ON $same_group
GROUP BY $row, $column
