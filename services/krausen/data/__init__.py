"""Reads the tables that labs export into a measured run. Plain data, with no numerics.

`read` is the way in, and `run` has what comes out. A file goes through five steps, each of which decides one thing,
checks that against all the rows, and says so in a `TableLayout`:

1. Split: `formats` gives `sheet`s, which are rows of cells as text.
2. Find the table: `tables.find` tells where it starts and ends, and which way its time runs.
3. Find the header: `tables.header` gives each column a name and a unit.
4. Find the time: `time` gives the hours of each row.
5. Shape: `shape` gives a column of numbers for each variable.

`series` takes a table through the last two, and `alignment` puts the series of all files on one time axis.
`parsing` reads single cells and headings, and `units` converts. `options` settles what a file leaves open, and `limits`
bounds its size.
"""
