"""The importer of SBML. It writes the text of a problem file, since only that travels to the services.

    importer    The entry: from a file and the user's choices to a problem
    document    Reads the XML within limits, follows its links within its folder, and has `flattening` write out `comp`
    network     Reads the model into `records`, and refuses what cannot be imported
    mathml      Turns MathML into `formulas`, the trees that the other modules rewrite and print
    units       Labels for units
    process     The user's choices: other values, controls and a fed-batch vessel
    roles       Decides what determines each quantity, and what it is at the start
    equations   Turns those roles into states, algebraic states, parameters and expressions
    events      Turns SBML's events into those of a problem
    draft       The entries of a problem file, and their text

Only `document`, `flattening`, `network`, `mathml` and `units` need libSBML.
"""
