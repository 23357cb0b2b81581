-- Unit totals of the weighted linearized variables, for all domains at once.
-- A unit with no row in a domain has no row here: its total is 0, and it is accounted for in its cell.
SELECT $unit_key, $domain, max($probability) AS $probability, sum($total) AS $total, sum($below) AS $below
FROM $rows
GROUP BY $unit_key, $domain
