-- A made-up business register. Firm sizes have a long tail, and turnover follows size, activity and region.
SELECT
  id,
  'region ' || lpad(CAST(place + 1 AS TEXT), 2, '0') AS region,
  CASE WHEN place < 8 THEN 'north' WHEN place < 13 THEN 'centre' ELSE 'south' END AS zone,
  'activity ' || lpad(CAST(activity + 1 AS TEXT), 2, '0') AS activity,
  CASE WHEN activity < 12 THEN 'services' WHEN activity < 22 THEN 'trade'
       WHEN activity < 28 THEN 'construction' ELSE 'industry' END AS sector,
  CASE WHEN employees < 3 THEN '1-2' WHEN employees < 10 THEN '3-9' WHEN employees < 50 THEN '10-49'
       WHEN employees < 250 THEN '50-249' ELSE '250+' END AS size,
  employees,
  round(employees * (60 + 3 * activity) * (1.2 - place / 50) * (0.4 - 0.6 * ln(luck)), 1) AS turnover
FROM (
  SELECT
    range AS id,
    CAST(floor(20 * pow((hash(4 * range) % 1000003 + 0.5) / 1000003, 1.2)) AS INT) AS place,
    CAST(floor(40 * pow((hash(4 * range + 1) % 1000003 + 0.5) / 1000003, 1.3)) AS INT) AS activity,
    CAST(least(floor(pow((hash(4 * range + 2) % 1000003 + 0.5) / 1000003, -0.75)), 5000) AS INT) AS employees,
    (hash(4 * range + 3) % 1000003 + 0.5) / 1000003 AS luck
  FROM range($count)
)
