-- One of the values that could not be read.
SELECT left(min({column})::VARCHAR, 200)
FROM ({classified})
WHERE reason = {reason}
