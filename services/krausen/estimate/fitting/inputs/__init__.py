"""The inputs of a fit: from files and options to the parts of its specification. `specify` puts them together.

binding         One run's specification
sources         Which files make up which runs
run_table       What a campaign's table says of each run
selection       Which samples are left out
sample_sigmas   The sigmas that the data give
columns         Which columns stand for which parts of the model
choices         The values of options, as text or in Python
checks          Whether a specification can be fitted
"""
