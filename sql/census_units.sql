-- One row for each sampling unit of a stage, or for a run of units, with what must be checked about it.
SELECT
  $unit_key,
  $rows AS $rows_name,
  bool_and($sound) AS $sound_name,
  min($lowest) AS $lowest_name,
  max($highest) AS $highest_name,
  $inside AS $children_name
FROM $below
GROUP BY $unit_key
