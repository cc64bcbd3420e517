-- Give each row in the study's hours the number of the first reason that drops it, or 0 to keep it.
SELECT *, CASE {cases} ELSE 0 END::USMALLINT AS reason
FROM (
    SELECT source.*, {local_time} AS wall_time, epoch_us(wall_time) AS micros {numbers}
    FROM ({rows}) AS source {joins}
)
-- The hours go first because they drop most rows. A row with no usable time stays, to be counted above.
WHERE hour(wall_time) BETWEEN {opens} AND {closes} OR hour(wall_time) IS NULL
