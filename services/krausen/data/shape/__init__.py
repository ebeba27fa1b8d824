"""The last step: from a table with times to a column of numbers for each variable.

`columns` reads the cells, and `reshape` deals with layouts other than a column for each variable.
"""
