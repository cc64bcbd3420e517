-- Each place's departures (side 0) and arrivals (side 1), in each day or longer period from the first on.
SELECT (origin IS NULL)::INTEGER AS side, unit - {first}, coalesce(origin, destination) AS place, sum(total)
FROM entries JOIN units USING (period)
GROUP BY GROUPING SETS ((unit, origin), (unit, destination))
