-- Balanced repeated replication: a stratum's column of a Hadamard matrix says which of its two units is raised.
SELECT
  $unit,
  $replicate,
  CASE WHEN (_sign > 0) = ($position = 0) THEN 2 - $rho ELSE $rho END AS $factor
FROM $units
JOIN $signs ON $start = _first
