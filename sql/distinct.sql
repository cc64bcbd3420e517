-- The distinct texts of one column, and how many rows hold each.
SELECT {column}, count(*)
FROM ({rows})
WHERE {column} IS NOT NULL
GROUP BY 1
ORDER BY 1
