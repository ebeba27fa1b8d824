"""The time of each row.

`columns` chooses the columns that tell it, `timestamps` reads dates, and `axis` gives hours. `start` reads a
start that is given as a time.
"""
