"""The user's files and tables become one checked `Record`.

Data flows one way. `formats` reads a file into a table. `tables` and `columns` take the signals out
of a table, `time` finds its clock and puts the rows on a grid, and `record` joins the two. `align`
and `decimation` turn a table into another one at a new sampling interval.
"""
