-- Each place's departures and arrivals, before the test span and in all, and when it has rows.
WITH by_end AS (
    SELECT
        coalesce(origin, destination) AS place,
        origin IS NOT NULL AS is_origin,
        sum(total) FILTER (period < {training_periods}) AS training,
        sum(total) AS overall,
        sum("rows") AS "rows",
        min(period) AS "first",
        max(period) AS "last",
        max(bucket) AS last_bucket
    FROM entries
    GROUP BY GROUPING SETS (origin, destination)
)
SELECT
    place,
    sum(training) FILTER (is_origin), sum(training) FILTER (NOT is_origin),
    sum(overall) FILTER (is_origin), sum(overall) FILTER (NOT is_origin),
    sum("rows"), min("first"), max("last"), max(last_bucket)
FROM by_end
GROUP BY place
