-- Each row's wall-clock time, in the order of the rows.
SELECT {time} AS wall_time
FROM ({rows}) AS source {joins}
ORDER BY source.position
