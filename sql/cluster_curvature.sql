-- The upper triangle of the sum over clusters of weight * x x'. Only elements of one cluster are paired.
SELECT _row, _column, sum(_left * _right) AS _product
FROM (
  SELECT $owner AS _first, $index AS _row, $x * $weight AS _left
  FROM $elements
  JOIN $clusters ON $owner = $number
) AS _weighted
JOIN (SELECT $owner AS _second, $index AS _column, $x AS _right FROM $elements) AS _plain ON _first = _second
WHERE _row <= _column
GROUP BY _row, _column
