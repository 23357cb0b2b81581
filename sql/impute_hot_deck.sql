-- A class's donors lie end to end on a line, each as long as its tickets. A recipient falls on a random
-- point, and takes the last donor that starts at or before it. One sort does that for all.
WITH _line AS (
  SELECT
    *,
    sum(_tickets) OVER (PARTITION BY _class ORDER BY _rank ROWS UNBOUNDED PRECEDING) - _tickets AS _start,
    sum(_tickets) OVER (PARTITION BY _class) AS _length
  FROM $rows
)
SELECT _id, _class, _giver
FROM (
  SELECT
    _id, _class, _gives,
    max(CASE WHEN _gives = 1 THEN _rank END) OVER (
      PARTITION BY _class
      ORDER BY CASE WHEN _gives = 1 THEN _start ELSE floor(_chance * _length) END, _gives DESC
      ROWS UNBOUNDED PRECEDING
    ) AS _giver
  FROM _line
)
WHERE _gives = 0
