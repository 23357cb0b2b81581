-- In each stratum, the first-stage units that hold one of a statistic's rows, less one.
SELECT $domain, sum(CAST(greatest($held - 1, 0) AS DOUBLE)) AS $held
FROM (
  SELECT $stratum, $domain, count($held) AS $held
  FROM $units
  GROUP BY $stratum, $domain
)
GROUP BY $domain
