"""Parameter estimation from finished runs, by weighted nonlinear least squares from several starts.

A fit has three parts: `specify` says what to fit, each of the `starts` searches independently, and `combine` judges
their results. So the starts can run anywhere.

    fit             All three in this process
    fitted_file     The problem file with a fit's values in it
    combine         The best start, and its statistics
    uncertainty     Its bands, scenarios and each `profile`, from its `likelihood`
    diagnostics/    Standard errors, goodness of fit and validation
    starts          One local search
    objective/      The residuals that it minimises
    specify         From a problem, data and options to a specification
    inputs/         The reading and the checks behind that
    options         The user's options, as one record
    spec, result    What goes in and what comes out, as plain data
"""
