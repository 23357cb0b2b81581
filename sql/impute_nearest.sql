-- A point is a distinct value of x in a class. All donors at a recipient's nearest points have the same chance.
-- The pairs are computed twice, so that they are never held.
SELECT _taker._id, _taker._class, _donor._rank AS _giver
FROM (
  SELECT _id, _class, _source, floor(_chance * _tied) - _before AS _turn
  FROM $rows
  JOIN (
    SELECT
      _class, _target AS _point, _source, _tied_here,
      sum(_tied_here) OVER (PARTITION BY _class, _target ORDER BY _source ROWS UNBOUNDED PRECEDING)
        - _tied_here AS _before,
      sum(_tied_here) OVER (PARTITION BY _class, _target) AS _tied
    FROM $pairs
    JOIN (SELECT _class, _target, min(_distance) AS _distance FROM $pairs GROUP BY _class, _target)
      USING (_class, _target, _distance)
  ) USING (_class, _point)
  WHERE _gives = 0 AND floor(_chance * _tied) >= _before AND floor(_chance * _tied) < _before + _tied_here
) AS _taker
JOIN (
  SELECT _class, _point, _rank, row_number() OVER (PARTITION BY _class, _point ORDER BY _rank) - 1 AS _turn
  FROM $rows
  WHERE _gives = 1
) AS _donor
  ON _donor._class = _taker._class AND _donor._point = _taker._source AND _donor._turn = _taker._turn
