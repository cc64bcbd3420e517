-- Cut a written time into its date and its clock, less the seconds. Each part has few distinct values,
-- which Python parses once. A time that is a plain number has neither.
SELECT * EXCLUDE (parts), parts.date AS {prefix}date_text, parts.clock || parts.suffix AS {prefix}clock_text
FROM (
    SELECT *, CASE WHEN NOT ({is_number}) THEN regexp_extract("{prefix}time", {pattern}, ['date', 'clock', 'suffix']) END AS parts
    FROM ({rows})
)
