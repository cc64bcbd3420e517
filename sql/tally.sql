-- One pass over a file: the total of each step and route, and the number of rows dropped by reason.
SELECT
    reason,
    CASE WHEN reason = 0 THEN ((micros - {earliest}) // {step})::INTEGER END AS step,
    CASE WHEN reason = 0 THEN origin END AS origin,
    CASE WHEN reason = 0 THEN destination END AS destination,
    count(*) AS "rows",
    {total} AS total
FROM ({classified})
GROUP BY ALL
