"""Recipes: problems with phases, switches or events whose times only a run can find.

    automaton       Lowers all of those features to one core: a hybrid automaton, with modes, guards and jumps
    orders          The automaton as a plant runs it: a plain problem that is told its phase and its events
    plan            The controls and durations that a run is given
    course          Follows an automaton, and finds its *course*: the marks at which a mode changes or a state jumps
    derivatives     States and outputs along a course, with exact derivatives
    sensitivity     The model that a fit runs
    freezing        A course as a plain problem, for a simulation
    mesh            The solver's points along a course
    staging         A course as a multi-stage core problem, in which the solver may move the marks

Nothing outside `automaton` reads a phase's or an event's condition.
"""
