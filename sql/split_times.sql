-- Cut a written time into its date and its clock, less the seconds. Each part has few distinct values,
-- which Python parses once.
CREATE TEMP TABLE split AS
SELECT * EXCLUDE (parts), parts.date AS date_text, coalesce(clock, parts.clock || parts.suffix) AS clock_text
FROM (
    SELECT *, regexp_extract("time", $pattern, ['date', 'clock', 'suffix']) AS parts
    FROM ({rows})
)
