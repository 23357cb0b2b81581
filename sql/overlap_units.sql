-- The first-stage units of either sample, with their stratum in each. The strata of an absent unit are NULL.
SELECT $key, max($stratum) AS $stratum, max($sampled) AS $sampled
FROM $listed
GROUP BY $key
