-- A column of tally.sql: the minutes from the start of a row's bucket to the start of the one it arrives in.
CASE
    WHEN reason = 0 AND arrival BETWEEN micros AND micros + {longest}
    THEN ((arrival - {earliest}) // {bucket} - (micros - {earliest}) // {bucket}) * {minutes}
    ELSE {unknown}
END::USMALLINT AS travel,
