"""File formats, read into tables.

`files` unpacks a file and hands it to `text`, `workbooks` or `binary`. For the first two, `layout`
finds the header, and `table` names the columns and converts their `cells`. Last, `reshape` gives
each signal a column, with the oldest row first. `sizes` refuses what would not fit into memory.
"""
