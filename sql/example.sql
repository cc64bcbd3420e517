-- One of the values that could not be read.
SELECT min({column})::VARCHAR
FROM ({classified})
WHERE reason = $reason
