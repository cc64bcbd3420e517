-- The columns that a study needs from one file. They are addressed by position, so no name enters SQL.
SELECT {selection}
FROM read_parquet({path}, hive_partitioning = false) AS file({positions})
