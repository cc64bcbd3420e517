-- One written time, if there is any, that is not a valid YYYY-MM-DD HH:MM:SS with perhaps a fraction.
FROM ({rows})
WHERE "time" != '' AND NOT (
    try_cast("time" AS TIMESTAMP) IS NOT NULL
    AND "time" LIKE '____-__-_____:__:__%'
    AND (strlen("time") = 19 OR regexp_full_match("time", '.{{19}}\.\d+'))
)
LIMIT 1
