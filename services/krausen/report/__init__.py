"""What Krausen hands to people: summaries for the terminal, HTML reports, schedules, CSV and xlsx.

There is a package for each thing that is reported: a `result` or simulation, a `fit`, a `study`, a control `trial`, a
`record` and a `tuning`. In most, `summary` gives the labelled lines that the terminal and the page share, and `page`
gives the HTML. `data_page` reports a table of data. All build on `formats`, and write through `atomic`.

In Python, each kind of result has a `view`, and `views` turns that into its frame, figure, files and display.
"""
