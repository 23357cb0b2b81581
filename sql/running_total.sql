-- A running total in two parts, so that no window is large: the blocks before this one, and the rows of this block.
SELECT
  *,
  $before + sum($value) OVER (PARTITION BY $key, $block ORDER BY $order ROWS UNBOUNDED PRECEDING) AS $name
FROM $rows
JOIN (
  SELECT
    $key AS $other_key,
    $block AS $other_block,
    sum(_total) OVER (PARTITION BY $key ORDER BY $block ROWS UNBOUNDED PRECEDING) - _total AS $before
  FROM (SELECT $key, $block, sum($value) AS _total FROM $rows GROUP BY $key, $block)
) ON $same_block
