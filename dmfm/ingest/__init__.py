"""From rows to a panel.

formats/ opens a file as tables, aggregate/ sums each file into a tally, and assemble/ joins the tallies.
"""
