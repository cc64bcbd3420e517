-- Give each row in the study's hours the first reason that drops it, or 0 to keep it. The numbers index
-- REASONS in tally.py, and the study's own rules follow them.
SELECT
    *,
    CASE
        WHEN malformed IS NOT NULL THEN 1
        WHEN origin IS NULL OR destination IS NULL THEN 2
        WHEN "time" IS NULL THEN 3
        WHEN micros IS NULL OR micros NOT BETWEEN {earliest} AND {latest} THEN 4
        WHEN micros NOT BETWEEN {first} AND {last} THEN 5
        {rules}
        WHEN amount IS NULL OR isnan(amount_value) THEN 6
        WHEN amount_value IS NULL OR amount_value < 0 OR isinf(amount_value) THEN 7
        ELSE 0
    END::UTINYINT AS reason
FROM (
    SELECT source.*, {local_time} AS wall_time, epoch_us(wall_time) AS micros {numbers}
    FROM ({rows}) AS source {joins}
)
-- The hours go first because they drop most rows. A row with no usable time stays, to be counted above.
WHERE coalesce(hour(wall_time) BETWEEN {opens} AND {closes}, true)
