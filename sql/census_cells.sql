-- One row for each cell (a stratum inside one unit of the stage above): m is its number of sampled units.
SELECT
  $cell_key,
  $units_counted AS $m,
  $rows AS $rows_name,
  bool_and($sound) AS $sound_name,
  min($lowest) AS $lowest_name,
  max($highest) AS $highest_name,
  sum($children) AS $children_name,
  $extra AS $extra_name
FROM $units
GROUP BY $cell_key
