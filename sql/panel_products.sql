-- Cross products where each group holds many of the right side's columns. Those are laid side by side in
-- panels, so that the join yields a row for each panel, not for each pair of columns.
SELECT $row, $panel, sum($factor * $slot_total) AS $slot_total
FROM $left
JOIN (
  SELECT $key, $panel, sum(CASE WHEN $slot = $slot_number THEN $total ELSE 0 END) AS $slot_total
  FROM $right
  JOIN $places ON $column = $placed
  GROUP BY $key, $panel
) ON $same_group
GROUP BY $row, $panel
ORDER BY $row, $panel
