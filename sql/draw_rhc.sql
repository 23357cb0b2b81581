-- Rao, Hartley and Cochran: the shuffled units are dealt into _n groups. In each group the unit with the
-- shortest exponential wait wins, which it does in proportion to its size.
SELECT _replicate, _cell, min_by(_unit, $wait / _size) AS _unit, sum(_size) AS _group_size
FROM (SELECT *, _shuffled % _n AS _group FROM $units)
GROUP BY _replicate, _cell, _group
