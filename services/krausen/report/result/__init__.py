"""The report of a solve or a simulation. `outputs` writes the JSON, the `schedule_csv` and the `page`.

The page is made of the `instructions`, the `summary`, and the plots in `profiles`, which draw `traces`.
"""
