"""The formats of data files. `detect` tells them apart, and `csv` and `xlsx` split a file into sheets.

`frame` makes a sheet of a pandas DataFrame.
`record` reads the SQLite record of a controlled run, which needs no guessing and so gives a series at once.
"""
