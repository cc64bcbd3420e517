"""What is judged between the panel and a published forecast. Faults in the rows are found in assembly."""
