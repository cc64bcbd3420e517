-- For each recent day or longer period: all trips, those at a new place, and those among the study's places.
SELECT
    unit,
    sum(total) AS trips,
    sum(total) FILTER (greatest(a.opened, b.opened) BETWEEN greatest(unit - {new_for} + 1, {settled}) AND unit),
    sum(total) FILTER (a.is_origin AND b.is_destination)
FROM entries
JOIN units USING (period)
JOIN places AS a ON a.place = origin
JOIN places AS b ON b.place = destination
GROUP BY unit
