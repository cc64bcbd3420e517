"""From a study's files to its series: fetching, reading, aggregating and the store."""
