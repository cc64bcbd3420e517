-- Compare one place with the sum of all the others at its end, in each period and for each opposite place.
WITH cells AS (
    SELECT
        coalesce(sum(total) FILTER ({end} = {place}), 0) AS own,
        coalesce(sum(total) FILTER ({end} != {place}), 0) AS others
    FROM entries
    GROUP BY period, {opposite}
)
SELECT
    sum(own) AS trips,
    sum(own) FILTER (own > 0 AND others > 0) AS compared,
    sum(abs(own - others)) FILTER (own > 0 AND others > 0) AS mismatch
FROM cells
