-- One pass over a file: the total of each bucket and route, and the number of rows dropped by reason.
-- Rows with an id stay apart, since another file may repeat them. So do those that arrive in other buckets.
SELECT
    reason,
    CASE WHEN reason IN ({dated}) AND NOT ({outside}) THEN ((micros - {earliest}) // {bucket})::INTEGER END AS bucket,
    CASE WHEN reason = 0 THEN origin END AS origin,
    CASE WHEN reason = 0 THEN destination END AS destination,
    {id}
    {travel}
    count(*) AS "rows",
    {total} AS total,
    min(micros) AS "first",
    max(micros) AS "last"
FROM ({classified})
GROUP BY ALL
