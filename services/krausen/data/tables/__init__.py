"""From a sheet to a table, whose cells are still text.

`find` tells where the table is, with `header` for its headings, `across` for one whose time runs along a row, and
`headerless` for one without names. `table` puts the cells under the headings. `number_columns` reads a column,
`row_filter` drops the rows that are no measurements, and `run_labels` tells the rows of several runs apart.
"""
