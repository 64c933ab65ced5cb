"""A table's time: finding it, parsing it, and laying it on a grid.

1. `stamps` reads one column as times, with the help of `spellings`, `serials` and `durations`.
   `fields` joins a time that is spread over several columns.
2. `clock` picks the table's time among its columns and its index.
3. `grid` gives the sampling interval and each row's tick, which is its place on the uniform grid.

None of them judges the differences between times. They all ask `steps.Steps`.
"""
