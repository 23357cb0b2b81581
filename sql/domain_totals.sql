-- The domains that occur, with their weighted totals and their numbers of sample rows.
SELECT $key, $aggregate AS $name
FROM $rows
GROUP BY $key
ORDER BY $key
