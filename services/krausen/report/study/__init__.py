"""The report of any study. `contents` has what each kind shows, and `view` makes the files, the page and the rest."""
